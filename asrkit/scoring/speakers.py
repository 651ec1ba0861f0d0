"""Kaldi's `utt2spk` files, and those that give each speaker an attribute, such as `spk2age`."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from asrkit.errors import AsrkitError, some_of
from asrkit.io.text import read_lines
from asrkit.scoring.error_rate import ErrorCounts, total

_MOST_VALUES, _RANGES = 6, 4
_UNKNOWN = "(not given)"


def read_speakers(path: Path, needed: Iterable[str] = ()) -> dict[str, str]:
    """Speakers by utterance. The file must have at least the `needed` utterances."""
    speakers: dict[str, str] = {}
    for number, line in read_lines(path):
        utterance, *rest = line.split()
        if len(rest) != 1:
            raise AsrkitError(
                f'{path}, line {number}: "{utterance}" is followed by {len(rest)} fields, not 1. '
                "Each line should be: utterance speaker"
            )
        if speakers.setdefault(utterance, rest[0]) != rest[0]:
            raise AsrkitError(
                f'{path}, line {number}: "{utterance}" already has the speaker '
                f'"{speakers[utterance]}". Keep one of its lines.'
            )
    if missing := [utterance for utterance in needed if utterance not in speakers]:
        raise AsrkitError(
            f"{path}: no speaker for {len(missing)} of the references: {some_of(missing)}. "
            "Add a line for each: utterance speaker"
        )
    return speakers


def read_attribute(path: Path, speakers: Collection[str] = ()) -> dict[str, str]:
    """Each speaker's value, of one or more words. A file with none of `speakers` is refused."""
    values: dict[str, str] = {}
    for number, line in read_lines(path):
        speaker, *words = line.split()
        if not words or values.setdefault(speaker, " ".join(words)) != " ".join(words):
            raise AsrkitError(
                f'{path}, line {number}: "{speaker}" has no value, or a second one. '
                "Each speaker should have one line: speaker value"
            )
    if not values:
        raise AsrkitError(f"{path}: it is empty. Give each speaker a line: speaker value")
    if speakers and values.keys().isdisjoint(speakers):
        raise AsrkitError(
            f'{path}: it has none of the speakers, such as "{min(speakers)}", but has '
            f'"{min(values)}". Give each of them a line: speaker value'
        )
    return values


def group_speakers(values: Mapping[str, str], speakers: Iterable[str]) -> dict[str, str]:
    """Each speaker's group, with the groups in order. Many different numbers become ranges."""
    everyone = list(dict.fromkeys(speakers))
    known = {speaker: values[speaker] for speaker in everyone if speaker in values}
    numbers = {speaker: x for speaker, text in known.items() if (x := _number(text)) is not None}
    ranked = sorted(numbers.values())
    if len(set(ranked)) > _MOST_VALUES:
        tops = sorted({ranked[(n + 1) * len(ranked) // _RANGES - 1] for n in range(_RANGES)})
        for speaker, number in numbers.items():
            place = bisect_left(tops, number)
            low, high = ranked[bisect_right(ranked, tops[place - 1]) if place else 0], tops[place]
            known[speaker] = f"{low:.15g} to {high:.15g}" if low < high else f"{low:.15g}"
    order = sorted(known, key=lambda speaker: (numbers.get(speaker, math.inf), known[speaker]))
    return {x: known[x] for x in order} | {x: _UNKNOWN for x in everyone if x not in known}


def by_attribute(
    counts: Mapping[str, ErrorCounts], values: Mapping[str, str]
) -> dict[str, ErrorCounts]:
    """The errors of each group, from those of each speaker."""
    groups = group_speakers(values, counts)
    return {
        name: total(counts[speaker] for speaker, own in groups.items() if own == name)
        for name in dict.fromkeys(groups.values())
    }


def _number(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None

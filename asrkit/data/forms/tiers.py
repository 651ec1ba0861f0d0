"""Utterances from tiers, as Praat and ELAN have: a tier is a speaker, and an interval a segment."""

import re
from collections.abc import Sequence
from pathlib import Path

from asrkit.data.forms.listing import BadEntry, Entry, Fault
from asrkit.io.textgrid import Interval, Tier

# Aligners name their tiers "words" and "phones", or "SPEAKER - words" where there are several.
_ROLE = re.compile(
    r"(?:(.*?)\s+-\s+)?(?:(words?)|phones?|phonemes?|syllables?|notes?|comments?|translations?)",
    re.I,
)
_NOBODY = re.compile(
    r"|utt(erance)?s?|sentences?|phrases?|segments?|text|transcript(ion)?s?|ortho?(graphy)?|ort"
    r"|speech|silences|default",
    re.I,
)
_ANYBODY = re.compile(r"(speaker|tier|channel)?[ _-]?[0-9a-d]?", re.I)
_TURN_PAUSE_SECONDS = 0.3
_PAUSES = ("", "sil", "sp", "<sil>", "<eps>")  # in a tier of words


def tier_entries(path: Path, tiers: list[Tier], whole: Entry) -> list[Entry]:
    """`whole` is the entry that its recording would have as a single utterance."""
    people = [tier for tier in tiers if not _ROLE.fullmatch(tier.name.strip())]
    if not (spoken := _with_text(people)):
        people = [_words(tier) for tier in tiers if _is_of_words(tier)]
        spoken = _with_text(people)
        spoken = [_whole(tier) if len(spoken) == 1 else _turns(tier) for tier in spoken]
    if not spoken:
        raise BadEntry(
            Fault.NO_TEXT,
            f"{path}: no tier of speech has an interval with text. Add the words, or remove it.",
        )
    order = tuple(str(speaker_of(tier.name.strip(), whole, False)) for tier in people)
    entries = [
        whole._replace(
            origin=f'{path}, tier "{tier.name}", interval {number}',
            text=text,
            speaker=speaker_of(tier.name.strip(), whole, len(spoken) == 1),
            recording=whole.id,
            start=start,
            end=end,
            tiers=order if len(spoken) > 1 else (),
        )
        for tier in spoken
        for number, (start, end, text) in enumerate(tier.intervals, 1)
        if text.strip()
    ]
    return numbered(entries, whole)


def numbered(entries: list[Entry], whole: Entry) -> list[Entry]:
    """The segments of one recording, each with an id of its own."""
    if len(entries) == 1:
        return entries
    entries.sort(key=lambda entry: entry.start)
    return [entry._replace(id=f"{whole.id}-{n:04d}") for n, entry in enumerate(entries, 1)]


def _with_text(tiers: list[Tier]) -> list[Tier]:
    return [tier for tier in tiers if any(each.text.strip() for each in tier.intervals)]


def _is_of_words(tier: Tier) -> bool:
    return bool((role := _ROLE.fullmatch(tier.name.strip())) and role[2])


def _words(tier: Tier) -> Tier:
    """A tier of aligned words, named as its speaker."""
    role = _ROLE.fullmatch(tier.name.strip())
    assert role is not None
    said = [
        Interval(a, b, "" if text.strip() in _PAUSES else text) for a, b, text in tier.intervals
    ]
    return Tier(role[1] or "", said)


def _whole(tier: Tier) -> Tier:
    return Tier(tier.name, [_joined(tier.intervals)])


def _turns(tier: Tier) -> Tier:
    """Cut at its pauses, in which the other speakers talk."""
    turns: list[list[Interval]] = []
    for word in (each for each in tier.intervals if each.text):
        if not turns or word.start - turns[-1][-1].end > _TURN_PAUSE_SECONDS:
            turns.append([])
        turns[-1].append(word)
    return Tier(tier.name, list(map(_joined, turns)))


def _joined(words: Sequence[Interval]) -> Interval:
    return Interval(words[0].start, words[-1].end, " ".join(word.text for word in words))


def speaker_of(tier: str, whole: Entry, is_only: bool) -> str | None:
    """Names such as "A" and "speaker 2" mean other people in other recordings."""
    is_vague = _NOBODY.fullmatch(tier) or _ANYBODY.fullmatch(tier)
    if is_only and (whole.speaker or is_vague):
        return whole.speaker
    return f"{whole.id}-{tier}" if is_vague else tier

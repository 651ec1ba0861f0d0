"""Kaldi's `utt2spk` files: a line of `utterance speaker` for each utterance."""

from collections.abc import Iterable
from pathlib import Path

from asrkit.errors import AsrkitError, some_of
from asrkit.io.text import read_lines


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

"""The transcript beside a recording, in any of its formats, as that recording's utterances."""

import re
from itertools import groupby
from pathlib import Path

from asrkit.data.forms.listing import Entry
from asrkit.data.forms.tiers import numbered, speaker_of, tier_entries
from asrkit.data.forms.typed import Turn, joined, read_turns
from asrkit.io.documents import read_document
from asrkit.io.elan import read_elan
from asrkit.io.subtitles import read_subtitles
from asrkit.io.text import plain_name, read_lines
from asrkit.io.textgrid import read_textgrid

SUBTITLE_SUFFIXES = ".vtt", ".srt"
TEXT_SUFFIXES = ".txt", ".lab", ".textgrid", ".eaf", ".docx", *SUBTITLE_SUFFIXES  # the best first
_TIMED_LABEL = re.compile(r"[0-9]{1,15}\s+([0-9]{1,15})\s+(\S+)(\s+-?[0-9.]+)?")
_HTK_FRAME = 100_000  # in HTK's units of 100 ns


def suffix_of(path: Path) -> str:
    return Path(plain_name(path).lower()).suffix


def read_transcript(path: Path, whole: Entry, joins_cues: bool) -> list[Entry]:
    """`whole` is the entry that the recording would have as a single utterance.

    With `joins_cues`, subtitles are one text, as their times are seldom exact enough to cut at.
    """
    suffix = suffix_of(path)
    if suffix in (".textgrid", ".eaf"):
        return tier_entries(path, (read_elan if suffix == ".eaf" else read_textgrid)(path), whole)
    if suffix in SUBTITLE_SUFFIXES:
        return _subtitled(path, whole, joins_cues)
    lines = read_document(path) if suffix == ".docx" else [line for _, line in read_lines(path)]
    if lines and suffix == ".lab":  # which may be HTK's, with lines of `start end label`
        timed = [match for line in lines if (match := _TIMED_LABEL.fullmatch(line))]
        if len(timed) == len(lines) and int(timed[-1][1]) >= _HTK_FRAME:
            lines = [" ".join(match[2] for match in timed)]
    return [_with_turns(whole, path, read_turns(lines))]


def _with_turns(whole: Entry, path: Path, turns: list[Turn]) -> Entry:
    text, merged = joined(turns)
    return whole._replace(origin=str(path), text=text, turns=merged)


def _subtitled(path: Path, whole: Entry, joins_cues: bool) -> list[Entry]:
    lines = read_subtitles(path)
    typed = zip(lines, read_turns([line.text for line in lines]), strict=True)
    said = [(line, Turn(line.voice or turn.speaker, turn.text)) for line, turn in typed]
    if joins_cues:
        said.sort(key=lambda each: each[0].start)
        return [_with_turns(whole, path, [turn for _, turn in said])]
    entries = []
    for (number, start, end), own in groupby(said, lambda each: each[0][:3]):
        text, turns = joined([turn for _, turn in own])
        speaker = speaker_of(turns[0].speaker or "", whole, False) if turns else whole.speaker
        origin = f"{path}, line {number}"
        entries.append(
            whole._replace(
                origin=origin, text=text, speaker=speaker, recording=whole.id, start=start, end=end
            )
        )
    return numbered(entries, whole)

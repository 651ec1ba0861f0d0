"""Transcripts as people type them: with speakers' labels and time stamps, which are not speech."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

_CLOCK = r"\d{1,3}:[0-5]\d(?::[0-5]\d)?(?:[.,:-]\d{1,3})?"
_SPAN = rf"{_CLOCK}(?:\s*(?:-->|[-\u2013])\s*{_CLOCK})?"
_STAMP = re.compile(rf"[\[(<{{#]\s*{_SPAN}\s*[\])>}}#]|(?<!\S)(?=\d+:\d\d:\d\d){_SPAN}(?![^\s:])")
_FIRST_STAMP = re.compile(rf"{_SPAN}(?:\s+[-\u2013|]\s|\s|$)")
_NAME = r"[^\W\d_][\w'\u2019.-]*(?: [\w'\u2019.#-]+){0,2}"
_LABEL = re.compile(rf"(?:>>|-)?\s*(?:\[({_NAME})\]|({_NAME}))\s*(?:{_SPAN}\s*)?[:\uff1a](?:\s+|$)")
_HEADING = re.compile(rf"({_NAME})\s+{_SPAN}")  # a whole line
_ANYBODY = re.compile(r"(speaker|spk|sp|s|person|participant|p)[ _#]*\d+|[QA]", re.I)
_TIMIT = re.compile(r"0 \d{4,8} (?=\D)")  # its first sample and its last
_FEWEST_STAMPED_LINES = 3


class Turn(NamedTuple):
    speaker: str | None
    text: str


def read_turns(lines: Sequence[str]) -> list[Turn]:
    """A turn for each line. One without a label is the last speaker's."""
    if len(lines) == 1 and (samples := _TIMIT.match(lines[0])):
        return [Turn(None, lines[0][samples.end() :])]
    bare = [_STAMP.sub(" ", line).strip() for line in lines]
    # A bare 12:30 may be read out, unless many lines begin so or it is a whole one.
    is_stamped = sum(map(bool, map(_FIRST_STAMP.match, bare))) >= min(
        max(len(lines), 2), _FEWEST_STAMPED_LINES
    )
    for place, line in enumerate(bare):
        if (stamp := _FIRST_STAMP.match(line)) and (
            is_stamped or (stamp.end() == len(line) and lines[1:])
        ):
            bare[place] = line[stamp.end() :].strip()
    labelled = list(map(_labelled, lines, bare))
    counts = Counter(each.speaker for each in labelled if each)
    # Else "Note:" or "Chapter One:" is more likely part of what is read.
    is_dialogue = max(counts.values(), default=0) > 1 or (len(counts) > 1 and bool(labelled[0]))
    is_dialogue |= any(_ANYBODY.fullmatch(str(name)) for name in counts)
    turns, speaker = [], None
    for line, turn in zip(bare, labelled, strict=True):
        speaker, text = turn if turn and is_dialogue else (speaker, line)
        turns.append(Turn(speaker, " ".join(text.split())))
    return turns


def _labelled(line: str, bare: str) -> Turn | None:
    if heading := _HEADING.fullmatch(" ".join(re.sub(r"[\[\]()]", " ", line).split())):
        name, text = heading[1], ""
    elif label := _LABEL.match(bare):
        name, text = label[1] or label[2], bare[label.end() :]
    else:
        return None
    is_name = _ANYBODY.fullmatch(name) or not any(word[0].islower() for word in name.split())
    return Turn(name, text) if is_name else None


def joined(turns: Sequence[Turn]) -> tuple[str, tuple[Turn, ...]]:
    """The whole text, and its turns if they name any speaker. Each speaker's run is one."""
    runs = groupby((each for each in turns if each.text), attrgetter("speaker"))
    merged = tuple(Turn(speaker, " ".join(x.text for x in own)) for speaker, own in runs)
    return " ".join(each.text for each in merged), merged * any(each.speaker for each in merged)

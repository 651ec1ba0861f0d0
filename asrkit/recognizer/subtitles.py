"""Timed words as SubRip (SRT) subtitles."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from asrkit.decoding.transcript import Word

_LINE_CHARACTERS = 42
_CUE_CHARACTERS = 74  # leaves room to break two lines between words
_CUE_SECONDS = 7.0
_PAUSE_SECONDS = 0.7  # that always ends a cue
# What players take for a tag, a style, an entity or the arrow between times.
_MARKUP = re.compile(r"[<>]|\{(?=\\|\w:)|&(?=#?\w+;)")
_ENTITIES = {"<": "&lt;", ">": "&gt;", "{": "&#123;", "&": "&amp;"}


def format_srt(words: Sequence[Word]) -> str:
    """Each cue holds one channel's words, so those of two channels may overlap."""
    channels = dict.fromkeys(word.channel for word in words)
    cues = [cue for each in channels for cue in _cues([w for w in words if w.channel == each])]
    return "".join(
        f"{number}\n{_time(cue[0].start)} --> {_time(cue[-1].end)}\n{_lines(cue)}\n\n"
        for number, cue in enumerate(sorted(cues, key=lambda cue: cue[0].start), 1)
    )


def _cues(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    start = 0
    while start < len(words):
        stop = start + 1
        while stop < len(words) and _fits(words[start : stop + 1]):
            stop += 1
        if stop < len(words) and _pause_before(words, stop) < _PAUSE_SECONDS:
            # The cue is full, and a breath in its second half is a better place to end it.
            places = range(stop, (start + stop) // 2, -1)
            stop = max(places, key=lambda place: round(_pause_before(words, place), 3))
        yield words[start:stop]
        start = stop


def _pause_before(words: Sequence[Word], index: int) -> float:
    return words[index].start - words[index - 1].end


def _fits(cue: Sequence[Word]) -> bool:
    return (
        len(_text(cue)) <= _CUE_CHARACTERS
        and cue[-1].end - cue[0].start <= _CUE_SECONDS
        and all(later.start - word.end < _PAUSE_SECONDS for word, later in pairwise(cue))
    )


def _lines(cue: Sequence[Word]) -> str:
    lines = [_text(cue)]
    if len(lines[0]) > _LINE_CHARACTERS and len(cue) > 1:
        breaks = ([_text(cue[:place]), _text(cue[place:])] for place in range(1, len(cue)))
        lines = min(breaks, key=lambda pair: max(map(len, pair)))
    return _MARKUP.sub(lambda match: _ENTITIES[match[0]], "\n".join(lines))


def _text(words: Sequence[Word]) -> str:
    return " ".join(word.text for word in words)


def _time(seconds: float) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02},{milliseconds:03}"

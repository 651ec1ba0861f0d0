"""Timed words as SubRip or WebVTT subtitles."""

import html
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from asrkit.decoding.transcript import Word

SUBTITLES = "srt", "vtt"
_LINE_CHARACTERS = 42
_CUE_CHARACTERS = 74  # leaves room to break two lines between words
_CUE_SECONDS = 7.0
_PAUSE_SECONDS = 0.7  # that always ends a cue
# What players take for a tag, a style, an entity or the arrow between times.
_MARKUP = re.compile(r"[<>]|\{(?=\\|\w:)|&(?=#?\w+;)")
_ENTITIES = {"<": "&lt;", ">": "&gt;", "{": "&#123;", "&": "&amp;"}


def format_subtitles(runs: Iterable[tuple[str, Sequence[Word]]], form: str) -> str:
    """Each run is a speaker's name, or none, and words that end with any space after them.

    A cue holds words of one run, so two cues may overlap.
    """
    cues = [(name, cue) for name, words in runs for cue in _cues(words)]
    cues.sort(key=lambda each: each[1][0].start)
    blocks, last = ["WEBVTT\n\n"] * (form == "vtt"), ""
    for number, (name, cue) in enumerate(cues, 1):
        times, text = f"{_time(cue[0].start)} --> {_time(cue[-1].end)}", _lines(cue)
        if form == "vtt":
            voice = f"<v {html.escape(name, quote=False)}>" * bool(name)
            blocks.append(f"{times.replace(',', '.')}\n{voice}{html.escape(text, quote=False)}\n\n")
        else:
            text = f"{name}: " * bool(name and name != last) + text
            blocks.append(f"{number}\n{times}\n{_MARKUP.sub(lambda x: _ENTITIES[x[0]], text)}\n\n")
        last = name
    return "".join(blocks)


def _cues(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    start = 0
    while start < len(words):
        stop = start + 1
        while stop < len(words) and _fits(words[start : stop + 1]):
            stop += 1
        if stop < len(words) and _pause_before(words, stop) < _PAUSE_SECONDS:
            # The cue is full, and a mark or a breath in its second half is a better end.
            places = range(stop, (start + stop) // 2, -1)
            stop = max(places, key=lambda place: _fitness(words, place))
        yield words[start:stop]
        start = stop


def _fitness(words: Sequence[Word], end: int) -> tuple[bool, bool, float]:
    mark = words[end - 1].text.rstrip(" \"')\u2019\u201d")[-1:]
    return (
        mark in tuple(".?!\u2026"),
        mark in tuple(",;:\u2014"),
        round(_pause_before(words, end), 3),
    )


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
    return "\n".join(lines)


def _text(words: Sequence[Word]) -> str:
    return "".join(word.text for word in words).strip()


def _time(seconds: float) -> str:
    whole, milliseconds = divmod(round(1000 * round(seconds, 3)), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02},{milliseconds:03}"

"""Reading SubRip and WebVTT, whose notes and ids pysubs2 takes for text, and voices it drops."""

import html
import re
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import require
from asrkit.io.text import read_lines

_TIME = r"(?:(\d{1,4}):)?(\d\d?):(\d\d?)(?:[.,](\d{1,3}))?"
_TIMES = re.compile(rf"{_TIME}\s*-->\s*{_TIME}")
_VOICE = re.compile(r"<v(?:\.\S+)?\s+([^<>]+)>")
_MARKUP = re.compile(
    r"<rt>.*?</rt>|</?(?:[bciuv]|font|lang|ruby)\b[^<>]*>|<[\d:.]+>|\{\\[^{}]*\}|[♪♫]", re.I
)
_NOT_CUES = re.compile(r"(NOTE|STYLE|REGION)(\s|$)")


class Line(NamedTuple):
    """A line of a cue, which has these times in seconds."""

    number: int  # of the cue's times, in its file
    start: float
    end: float
    voice: str | None
    text: str


def read_subtitles(path: Path) -> list[Line]:
    lines = list(read_lines(path))
    is_vtt, found, cue = bool(lines) and lines[0][1].startswith("WEBVTT"), [], None
    for (before, _), (number, text), (after, following) in zip(
        [(0, ""), *lines], lines, [*lines[1:], (0, "")], strict=False
    ):
        begins_block = number > before + 1
        is_id = "-->" in following and (
            text.isdecimal() or (is_vtt and begins_block and after == number + 1)
        )
        if "-->" in text:
            require(
                times := _TIMES.match(text),
                f"{path}, line {number}: write these times as 00:01:02,500 --> 00:01:04,000",
            )
            assert times is not None
            cue = Line(
                number, _seconds(*times.groups("0")[:4]), _seconds(*times.groups("0")[4:]), None, ""
            )
        elif is_vtt and begins_block and _NOT_CUES.match(text):
            cue = None
        elif cue and not is_id:
            parts = [cue.voice, *_VOICE.split(text)]
            for voice, said in zip(parts[::2], parts[1::2], strict=True):
                cue = cue._replace(voice=voice and html.unescape(voice).strip())
                if said := html.unescape(_MARKUP.sub("", said or "")).strip():
                    found.append(cue._replace(text=said))
    require(found, f"{path}: it has no subtitles with text. Add the words, or remove it.")
    return found


def _seconds(hours: str, minutes: str, seconds: str, decimals: str) -> float:
    return 3600 * int(hours) + 60 * int(minutes) + float(f"{seconds}.{decimals}")

"""Reading hypotheses from NIST's CTM files: `utterance channel start duration word confidence`."""

import logging
import math
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import AsrkitError, require
from asrkit.io.text import read_lines

logger = logging.getLogger(__name__)

_LAYOUT = "Each line should be: utterance channel start duration word [confidence]"
_NO_CONFIDENCE = ("na", "<na>")
_TURN_PAUSE_SECONDS = 0.7  # as in the transcript that `transcribe` gives for a call


class Hypotheses(NamedTuple):
    words: dict[str, list[str]]
    confidences: dict[str, list[float]] | None = None  # if every word has one


class _Entry(NamedTuple):
    line: int
    channel: str
    start: float
    end: float
    word: str
    confidence: float | None


def is_ctm(path: Path) -> bool:
    return path.name.lower().endswith((".ctm", ".ctm.gz"))


def read_ctm(path: Path) -> Hypotheses:
    """Each utterance's words, in the order spoken. Fields after the confidence are passed over."""
    utterances = _read_entries(path)
    words = {name: [entry.word for entry in each] for name, each in utterances.items()}
    confidences = {
        name: [entry.confidence for entry in each if entry.confidence is not None]
        for name, each in utterances.items()
    }
    if not any(confidences.values()):
        return Hypotheses(words)
    if bare := [e.line for each in utterances.values() for e in each if e.confidence is None]:
        logger.warning("%s, line %d: no confidence, so none are scored.", path, min(bare))
        return Hypotheses(words)
    return Hypotheses(words, confidences)


def _read_entries(path: Path) -> dict[str, list[_Entry]]:
    utterances: dict[str, list[_Entry]] = {}
    for number, line in read_lines(path):
        if line.startswith(";;"):
            continue
        place, fields = f"{path}, line {number}", line.split()
        require(len(fields) >= 5, f"{place}: only {len(fields)} of 5 fields. {_LAYOUT}")
        name, channel, start, duration, word, *rest = fields
        first = _number(start, "start", place)
        last = first + _number(duration, "duration", place)
        is_given = rest and rest[0].lower() not in _NO_CONFIDENCE
        confidence = _number(rest[0], "confidence", place) if is_given else None
        entry = _Entry(number, channel, first, last, word, confidence)
        utterances.setdefault(name, []).append(entry)
    return {name: _turn_by_turn(each) for name, each in utterances.items()}


def _turn_by_turn(entries: list[_Entry]) -> list[_Entry]:
    """Each channel is cut at its pauses, so that sentences that overlap stay whole."""
    turns: list[list[_Entry]] = []
    latest: dict[str, list[_Entry]] = {}  # each channel's turn
    for entry in sorted(entries, key=lambda entry: (entry.start, entry.channel)):
        turn = latest.get(entry.channel)
        if turn is None or entry.start - turn[-1].end >= _TURN_PAUSE_SECONDS:
            turn = latest[entry.channel] = []
            turns.append(turn)
        turn.append(entry)
    return [entry for turn in turns for entry in turn]


def _number(text: str, meaning: str, place: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise AsrkitError(f'{place}: the {meaning} "{text}" is not a number like 0.25. {_LAYOUT}')
    return value

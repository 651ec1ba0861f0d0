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


class Hypotheses(NamedTuple):
    words: dict[str, list[str]]
    confidences: dict[str, list[float]] | None = None  # if every word has one


class _Entry(NamedTuple):
    line: int
    channel: str
    start: float
    word: str
    confidence: float | None


def is_ctm(path: Path) -> bool:
    return path.name.lower().endswith((".ctm", ".ctm.gz"))


def read_ctm(path: Path) -> Hypotheses:
    """Each utterance's words by their start times. Fields after the confidence are passed over."""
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
        _number(duration, "duration", place)
        is_given = rest and rest[0].lower() not in _NO_CONFIDENCE
        confidence = _number(rest[0], "confidence", place) if is_given else None
        entries = utterances.setdefault(name, [])
        entries.append(_Entry(number, channel, _number(start, "start", place), word, confidence))
        require(
            channel == entries[0].channel,
            f'{place}: "{name}" is on channel {channel} here, but on {entries[0].channel} in line '
            f"{entries[0].line}. Give each channel an utterance id of its own.",
        )
    return {name: sorted(each, key=lambda entry: entry.start) for name, each in utterances.items()}


def _number(text: str, meaning: str, place: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise AsrkitError(f'{place}: the {meaning} "{text}" is not a number like 0.25. {_LAYOUT}')
    return value

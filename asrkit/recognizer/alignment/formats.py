"""The alignments of one recording as TextGrid, CTM or JSON."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from asrkit.decoding.transcript import Word, json_fields
from asrkit.io.stored import Format
from asrkit.io.textgrid import Interval, Tier, format_textgrid
from asrkit.lattice.times import Token, format_ctm
from asrkit.recognizer.alignment.result import Alignment, Phone

_JSON = Format("asrkit-alignment", 1)


class Segment(NamedTuple):
    """An utterance. All times are seconds from the start of its recording."""

    id: str
    speaker: str
    start: float
    end: float
    alignment: Alignment


class AlignedRecording(NamedTuple):
    id: str
    duration: float
    segments: Sequence[Segment]  # by their starts


def _textgrid(recording: AlignedRecording) -> str:
    """Two tiers a speaker, and two more where a speaker's utterances overlap."""
    lanes: dict[tuple[str, int], tuple[list[Word], list[Phone]]] = {}
    for _, speaker, _, _, alignment in recording.segments:
        lane, start = 1, min((word.start for word in alignment.words), default=recording.duration)
        while (words := lanes.setdefault((speaker, lane), ([], []))[0]) and words[-1].end > start:
            lane += 1
        words += alignment.words
        lanes[speaker, lane][1].extend(alignment.phones)
    tiers = []
    for (speaker, lane), both in sorted(lanes.items()):
        prefix = f"{speaker} ({lane}) - " if lane > 1 else f"{speaker} - " * (len(lanes) > 1)
        for name, units in ("words", both[0]), ("phones", both[1]):
            tiers.append(Tier(prefix + name, [Interval(u.start, u.end, u.text) for u in units]))
    return format_textgrid(tiers, recording.duration)


def _word_ctm(recording: AlignedRecording) -> str:
    words = (word for segment in recording.segments for word in segment.alignment.words)
    tokens = (Token("_".join(w.text.split()), w.start, w.end, w.confidence) for w in words)
    return _ctm(recording.id, tokens)


def _phone_ctm(recording: AlignedRecording) -> str:
    phones = (phone for segment in recording.segments for phone in segment.alignment.phones)
    return _ctm(recording.id, (Token(phone.text, phone.start, phone.end) for phone in phones))


def _ctm(name: str, tokens: Iterable[Token]) -> str:
    found = (token for token in tokens if token.start < token.end)
    return format_ctm(name, sorted(found, key=lambda token: token.start))


def _json(recording: AlignedRecording) -> str:
    utterances = [
        {
            "id": name,
            "speaker": speaker,
            "start": start,
            "end": end,
            "is_suspect": alignment.is_suspect,
            **json_fields(alignment),
        }
        for name, speaker, start, end, alignment in recording.segments
    ]
    fields = {"recording": recording.id, "duration": recording.duration, "utterances": utterances}
    return _JSON.encode(fields, indent=None).decode()


# For each format, the suffix of each of its files and what gives that file's text.
FORMATS: dict[str, dict[str, Callable[[AlignedRecording], str]]] = {
    "textgrid": {".TextGrid": _textgrid},
    "ctm": {".words.ctm": _word_ctm, ".phones.ctm": _phone_ctm},
    "json": {".json": _json},
}

"""The alignments of one recording as TextGrid, ELAN, subtitles, CTM or JSON."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from asrkit.decoding.transcript import Word, json_fields
from asrkit.io.elan import format_elan
from asrkit.io.stored import Fields, Format
from asrkit.io.textgrid import Interval, Tier, format_textgrid
from asrkit.lattice.times import Token, format_ctm
from asrkit.recognizer.alignment.result import Alignment, Phone
from asrkit.recognizer.subtitles import format_subtitles

_JSON = Format("asrkit-alignment", 1)


class SpokenTurn(NamedTuple):
    """What one speaker says in a row, as it was typed."""

    label: str | None
    text: str
    size: int  # in words of the alignment


class Segment(NamedTuple):
    """An utterance. All times are seconds from the start of its recording."""

    id: str
    speaker: str
    start: float
    end: float
    alignment: Alignment
    turns: Sequence[SpokenTurn]

    def by_turn(self) -> Iterator[tuple[str, str, Sequence[Word]]]:
        """The speaker, the text and the words of each."""
        first = 0
        for label, text, size in self.turns:
            yield label or self.speaker, text, self.alignment.words[first : first + size]
            first += size


class AlignedRecording(NamedTuple):
    id: str
    file_name: str
    duration: float
    segments: Sequence[Segment]  # by their starts
    speakers: Sequence[str]  # those whose order the transcript gives


def _tiers(recording: AlignedRecording) -> list[Tier]:
    """Two tiers a speaker, and two more where a speaker's utterances overlap."""
    lanes: dict[tuple[str, int], tuple[list[Word], list[Phone]]] = {}
    lanes |= {(speaker, 1): ([], []) for speaker in recording.speakers}
    for segment in recording.segments:
        phones, taken = segment.alignment.phones, 0
        for speaker, _, own in segment.by_turn():
            lane, start = 1, min((word.start for word in own), default=recording.duration)
            while (words := lanes.setdefault((speaker, lane), ([], []))[0]) and words[
                -1
            ].end > start:
                lane += 1
            words += own
            first, taken = (
                taken,
                bisect_right(phones, own[-1].end, taken, key=attrgetter("end")) if own else taken,
            )
            lanes[speaker, lane][1].extend(phones[first:taken])
    order = {speaker: place for place, speaker in enumerate(recording.speakers)}
    tiers = []
    for speaker, lane in sorted(lanes, key=lambda key: (order.get(key[0], len(order)), key)):
        prefix = f"{speaker} ({lane}) - " if lane > 1 else f"{speaker} - " * (len(lanes) > 1)
        words, sounds = lanes[speaker, lane]
        for name, units in ("words", words), ("phones", sounds):
            tiers.append(Tier(prefix + name, [Interval(u.start, u.end, u.text) for u in units]))
    return tiers


def _subtitles(form: str, recording: AlignedRecording) -> str:
    turns = [turn for segment in recording.segments for turn in segment.by_turn()]
    has_names = len({speaker for speaker, _, _ in turns}) > 1
    return format_subtitles(
        ((name * has_names, _as_typed(text, words)) for name, text, words in turns), form
    )


def _as_typed(text: str, words: Sequence[Word]) -> list[Word]:
    """The words that were found, each with the spaces and the bare marks that follow it."""
    text, places, reached = " ".join(text.split()), [], 0
    for word in words:
        places.append(text.index(own := " ".join(word.text.split()), reached))
        reached = places[-1] + len(own)
    pieces = (f"{text} "[start:stop] for start, stop in pairwise([0, *places[1:], len(text) + 1]))
    return [
        replace(w, text=piece) for w, piece in zip(words, pieces, strict=False) if w.start < w.end
    ]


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


def _utterance(segment: Segment) -> Fields:
    fields: Fields = dict(zip(("id", "speaker", "start", "end"), segment, strict=False))
    fields |= {"is_suspect": segment.alignment.is_suspect, **json_fields(segment.alignment)}
    labels = (turn.label for turn in segment.turns for _ in range(turn.size))
    for word, label in zip(fields["words"], labels, strict=True):
        word |= {"speaker": label} if label else {}
    return fields


def _json(recording: AlignedRecording) -> str:
    utterances = list(map(_utterance, recording.segments))
    fields = {"recording": recording.id, "duration": recording.duration, "utterances": utterances}
    return _JSON.encode(fields, indent=None).decode()


# For each format, the suffix of each of its files and what gives that file's text.
FORMATS: dict[str, dict[str, Callable[[AlignedRecording], str]]] = {
    "textgrid": {".TextGrid": lambda each: format_textgrid(_tiers(each), each.duration)},
    "eaf": {".eaf": lambda each: format_elan(_tiers(each), each.file_name)},
    "srt": {".srt": partial(_subtitles, "srt")},
    "vtt": {".vtt": partial(_subtitles, "vtt")},
    "ctm": {".words.ctm": _word_ctm, ".phones.ctm": _phone_ctm},
    "json": {".json": _json},
}

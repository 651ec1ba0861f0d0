"""What alignment returns, and how it is put together from an utterance's aligned passages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from asrkit.decoding.transcript import Word
from asrkit.lang.normalization import is_tag
from asrkit.lang.phones import PhoneSet
from asrkit.lattice.header import Utterance
from asrkit.lattice.times import to_seconds
from asrkit.recognizer.alignment.fit import confidences, score_of, suspect_stretches, worst_stretch
from asrkit.recognizer.alignment.forced import Timing
from asrkit.recognizer.alignment.passages import Break, Passage
from asrkit.recognizer.alignment.tokens import WrittenToken, count_phones

_SPARSE_SECONDS, _SPARSE_SECONDS_A_PHONE = 60.0, 2.0
_QUOTED_WORDS = 8
_UNTRANSCRIBED = "the transcript lacks what is said here."


@dataclass(frozen=True, kw_only=True)
class Phone:
    """A phone of a word, with its times in seconds from the start of the audio."""

    text: str
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class Alignment:
    """When the words of a transcript were said. Pauses are the gaps between them.

    Attributes:
        words: In the transcript's own spelling. A confidence says how well the word fits its audio.
            One that was not found in a long recording has no length, and the confidence 0.
        phones: Those of all the words, in order.
        score: From 0 to 1: how well the transcript fits the audio where it fits worst.
        problems: Where and why the transcript seems wrong, in sentences for people to read.
        guessed: The words that the lexicon lacks.
    """

    words: tuple[Word, ...]
    phones: tuple[Phone, ...]
    score: float
    problems: tuple[str, ...] = ()
    guessed: tuple[str, ...] = ()

    @property
    def is_suspect(self) -> bool:
        """Whether the transcript seems wrong. Then, and only then, the score is under 0.5."""
        return bool(self.problems)


class AlignedPassage(NamedTuple):
    """A passage that has a path. Frames count from the start of the passage."""

    passage: Passage
    timing: Timing
    margins: np.ndarray


def assemble(
    names: PhoneSet,
    frame_seconds: float,
    utterance: Utterance,
    tokens: Sequence[WrittenToken],
    fitted: Sequence[AlignedPassage],
    breaks: Sequence[Break] = (),
    start_seconds: float = 0.0,
    lead_seconds: float = 0.0,
) -> Alignment:
    """The utterance's alignment, in seconds and with a verdict."""
    # On a whole millisecond, so that no format's rounding takes a time past the end.
    limit = math.floor(1000 * (start_seconds + (utterance.duration or 0.0))) / 1000

    def seconds(spans: np.ndarray) -> list[list[float]]:
        times = to_seconds(frame_seconds, utterance, spans[:, 0], spans[:, 1], lead_seconds)
        return (np.column_stack(times).round(3) + start_seconds).round(6).clip(max=limit).tolist()

    spans = np.zeros((len(tokens), 2))
    certainties = np.zeros(len(tokens))
    phone_spans, phone_ids = [spans[:0]], []
    loss = 0.0
    problems = [(each.frames.start, each.frames.stop, _explain(each, tokens)) for each in breaks]
    for passage, timing, margins in fitted:
        first = passage.frames.start
        own = tokens[passage.tokens]
        spans[passage.tokens] = first + timing.words
        phone_spans.append(first + timing.phones)
        phone_ids += timing.phone_ids.tolist()
        is_noise = np.array([token.is_noise for token in own], bool)
        frames = np.column_stack([np.floor(timing.words[:, 0]), np.ceil(timing.words[:, 1])])
        frames = frames.astype(int).clip(0, len(margins))
        certainties[passage.tokens] = confidences(margins, frames) * ~is_noise
        for start, end in frames[is_noise]:  # nothing says how such a token should sound
            margins[start:end] = 0.0
        loss = max(loss, worst_stretch(margins)[2])
        for start, end in suspect_stretches(margins):
            is_inside = (timing.words[:, 1] > start) & (timing.words[:, 0] < end)
            problems.append((first + start, first + end, _misfit(list(compress(own, is_inside)))))

    problems.sort()
    places = seconds(np.array([problem[:2] for problem in problems]).reshape(-1, 2))
    sentences = [
        f"{start:.2f} to {end:.2f} s: {problem[2]}"
        for (start, end), problem in zip(places, problems, strict=True)
    ]
    verdict = too_sparse(tokens, utterance.duration or 0.0) or _unpronounced(tokens)
    words = []
    reached = start_seconds
    for token, span, certainty in zip(tokens, seconds(spans), certainties.tolist(), strict=True):
        start, reached = span if span[0] < span[1] else (reached, reached)
        words.append(Word(text=token.text, start=start, end=reached, confidence=certainty))
    phones = zip(phone_ids, seconds(np.concatenate(phone_spans)), strict=True)
    return Alignment(
        words=tuple(words),
        phones=tuple(Phone(text=names.phones[i - 1][0], start=s, end=e) for i, (s, e) in phones),
        score=0.0 if breaks or verdict else score_of(loss),
        problems=(*([verdict] if verdict else []), *sentences),
        guessed=tuple(dict.fromkeys(token.text for token in tokens if token.guesses)),
    )


def too_sparse(tokens: Sequence[WrittenToken], seconds: float) -> str:
    """A sentence if there is far too little text for the audio."""
    if not tokens or seconds < max(_SPARSE_SECONDS, _SPARSE_SECONDS_A_PHONE * count_phones(tokens)):
        return ""
    return f"{seconds:.0f} s of audio for {_count(tokens)} is implausible."


def _unpronounced(tokens: Sequence[WrittenToken]) -> str:
    """A sentence if noise stands in for every word. Tags alone are meant as noise."""
    words = [token for token in tokens if not is_tag(token.text)]
    if not words or not all(token.is_noise for token in words):
        return ""
    return (
        f"none of its words can be pronounced: {_quote(words)}. Write them in the model's "
        "language, or add them to the lexicon."
    )


def _explain(gap: Break, tokens: Sequence[WrittenToken]) -> str:
    if not (missing := tokens[gap.tokens]):
        return _UNTRANSCRIBED
    instead = ", and something else is said here" if gap.has_speech else ""
    return f"{_count(missing)} could not be found{instead}: {_quote(missing)}."


def _misfit(tokens: Sequence[WrittenToken]) -> str:
    if not tokens:
        return _UNTRANSCRIBED
    return f"the audio does not sound like {_quote(tokens)}."


def _count(tokens: Sequence[WrittenToken]) -> str:
    return "1 word" if len(tokens) == 1 else f"{len(tokens)} words"


def _quote(tokens: Sequence[WrittenToken]) -> str:
    words = [token.text for token in tokens]
    half = _QUOTED_WORDS // 2
    shown = words if len(words) <= _QUOTED_WORDS else [*words[:half], "...", *words[-half:]]
    return f'"{" ".join(shown)}"'

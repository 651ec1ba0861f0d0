"""What recognition returns, and how it is read from a path."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from asrkit.hmm.alignment import word_spans
from asrkit.lattice.lattice import Path
from asrkit.recognizer.model import Model


@dataclass(frozen=True, kw_only=True)
class Word:
    """A recognised word, with its times in seconds from the start of the audio."""

    text: str
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class Transcript:
    words: tuple[Word, ...]

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


def read_transcript(
    path: Path, model: Model, seconds: Callable[[int, int], tuple[float, float]]
) -> Transcript:
    """`seconds` gives the start and end in the audio of a span of frames."""
    language, words = model.language, []
    for word, span in zip(path.words.tolist(), _spans(path, model), strict=False):
        if word not in language.fillers:
            start, end = seconds(*span)
            words.append(Word(text=language.lexicon.words[word - 1], start=start, end=end))
    return Transcript(words=tuple(words))


def _spans(path: Path, model: Model) -> list[list[int]]:
    frames = len(path.alignment)
    if not path.alignment.any():  # a graph without transition ids says nothing of phones
        return np.column_stack([path.word_frames, np.append(path.word_frames, frames)[1:]]).tolist()
    spans = word_spans(model.transitions, model.language.phones, path.alignment).tolist()
    # A path that stops short may have named a word that it has not begun, or the reverse.
    return spans + [[frames, frames]] * (len(path.words) - len(spans))

"""What alignment returns."""

from dataclasses import dataclass

from asrkit.recognizer.transcript import Word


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
        phones: Those of all the words, in order.
        score: From 0 to 1: how well the transcript fits the audio where it fits worst.
        is_suspect: Whether the score is low enough to suggest that the transcript is wrong.
    """

    words: tuple[Word, ...]
    phones: tuple[Phone, ...]
    score: float
    is_suspect: bool

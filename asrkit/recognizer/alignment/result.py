"""What alignment returns."""

from dataclasses import dataclass

from asrkit.decoding.transcript import Word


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

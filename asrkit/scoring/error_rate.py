"""Word and sentence error rates, counted as NIST's sclite counts them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from operator import attrgetter

from asrkit.errors import AsrkitError, some_of
from asrkit.io.text import matching_form
from asrkit.scoring.edits import count_edits

Transcripts = Mapping[str, Sequence[str]]  # tokens by utterance

# A sweep of weights scores the same few words again and again.
_matching_form = lru_cache(maxsize=1 << 17)(matching_form)


@dataclass(frozen=True)
class ErrorCounts:
    """The errors of some hypotheses. `words` and `sentences` count the references."""

    words: int = 0
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0
    sentences: int = 0
    sentence_errors: int = 0

    def __add__(self, other: "ErrorCounts") -> "ErrorCounts":
        return total((self, other))

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def wer(self) -> float:
        """Percent. With no reference words, each insertion counts as 100, so it stays finite."""
        return 100 * self.errors / max(self.words, 1)

    @property
    def ser(self) -> float:
        """The percentage of sentences with an error."""
        return 100 * self.sentence_errors / max(self.sentences, 1)


_fields_of = attrgetter(*(field.name for field in fields(ErrorCounts)))


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
    """The errors of one sentence, ignoring case and the style of apostrophes."""
    return _count_word_errors(tuple(reference), tuple(hypothesis))


@lru_cache(maxsize=1 << 15)  # most weights of a sweep give the same sentences
def _count_word_errors(reference: tuple[str, ...], hypothesis: tuple[str, ...]) -> ErrorCounts:
    return count_token_errors(matching_words(reference), matching_words(hypothesis))


def count_token_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
    """Like `count_errors`, but tokens must be exactly the same."""
    edits = count_edits(reference, hypothesis)
    return ErrorCounts(len(reference), *edits, sentences=1, sentence_errors=int(any(edits)))


def matching_words(words: Sequence[str]) -> list[str]:
    return list(map(_matching_form, words))


def score(references: Transcripts, hypotheses: Transcripts) -> ErrorCounts:
    """The errors of a whole set. The words of a reference with no hypothesis are deletions."""
    return total(score_utterances(references, hypotheses).values())


def score_utterances(
    references: Transcripts,
    hypotheses: Transcripts,
    count: Callable[[Sequence[str], Sequence[str]], ErrorCounts] = count_errors,
) -> dict[str, ErrorCounts]:
    """The errors of each reference."""
    check_ids(references, hypotheses)
    return {u: count(words, hypotheses.get(u, ())) for u, words in references.items()}


def check_ids(references: Transcripts, hypotheses: Transcripts) -> None:
    if unknown := sorted(hypotheses.keys() - references.keys()):
        raise AsrkitError(
            f"The references lack {len(unknown)} of the hypotheses' ids: {some_of(unknown)}. "
            "Check that both are of the same set, and that the references come first."
        )


def by_speaker(
    counts: Mapping[str, ErrorCounts], speakers: Mapping[str, str]
) -> dict[str, ErrorCounts]:
    """The sum of each speaker's utterances, sorted by speaker."""
    groups = defaultdict(list)
    for utterance, each in counts.items():
        groups[speakers[utterance]].append(each)
    return {speaker: total(groups[speaker]) for speaker in sorted(groups)}


def total(counts: Iterable[ErrorCounts]) -> ErrorCounts:
    return ErrorCounts(*map(sum, zip(*map(_fields_of, counts), strict=True)))

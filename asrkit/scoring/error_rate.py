"""Word and sentence error rates, from the minimum edit distance (Levenshtein, 1966)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from rapidfuzz.distance import Levenshtein

from asrkit.errors import AsrkitError, some_of
from asrkit.io.text import matching_form

# A sweep of weights scores the same few words again and again.
_matching_form = lru_cache(maxsize=1 << 17)(matching_form)


@dataclass(frozen=True)
class ErrorCounts:
    """`words` and `sentences` count the references."""

    words: int = 0
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0
    sentences: int = 0
    sentence_errors: int = 0

    def __add__(self, other: "ErrorCounts") -> "ErrorCounts":
        return ErrorCounts(
            self.words + other.words,
            self.substitutions + other.substitutions,
            self.deletions + other.deletions,
            self.insertions + other.insertions,
            self.sentences + other.sentences,
            self.sentence_errors + other.sentence_errors,
        )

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


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
    """The fewest edits between two sentences, ignoring case and the style of apostrophes."""
    spoken, heard = list(map(_matching_form, reference)), list(map(_matching_form, hypothesis))
    if spoken == heard:
        return ErrorCounts(words=len(spoken), sentences=1)
    edits = [edit[0] for edit in Levenshtein.editops(spoken, heard).as_list()]
    return ErrorCounts(
        words=len(spoken),
        substitutions=edits.count("replace"),
        deletions=edits.count("delete"),
        insertions=edits.count("insert"),
        sentences=1,
        sentence_errors=1,
    )


def score(
    references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]
) -> ErrorCounts:
    """The errors of a whole set. The words of a reference with no hypothesis are deletions."""
    if unknown := sorted(hypotheses.keys() - references.keys()):
        raise AsrkitError(
            f"The references lack {len(unknown)} of the hypotheses' ids: {some_of(unknown)}. "
            "Check that both are of the same set, and that the references come first."
        )
    counts = (count_errors(words, hypotheses.get(name, ())) for name, words in references.items())
    return sum(counts, ErrorCounts())

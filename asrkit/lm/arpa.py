"""Reading language models in the ARPA format."""

import logging
import math
import re
from array import array
from collections import defaultdict
from itertools import count
from pathlib import Path

import numpy as np

from asrkit.errors import AsrkitError
from asrkit.io.text import read_lines
from asrkit.lm.ngram import MAX_ORDER, NgramModel, Ngrams

logger = logging.getLogger(__name__)

_COUNT = re.compile(r"ngram\s+([0-9]{1,18})\s*=\s*([0-9]{1,18})", re.IGNORECASE)
_LOG10_ZERO = -99.0  # the format's stand-in for the logarithm of zero
_LOG10_LIMIT = 1e30  # beyond it, sums of a few weights would overflow float32
_INCOMPLETE = "The file may be cut short or edited: copy or build it again."


def read_arpa(path: Path | str) -> NgramModel:
    """Read a model of order up to `MAX_ORDER`. Text around `\\data\\ ... \\end\\` is ignored."""
    return _ArpaReader(Path(path)).read()


class _ArpaReader:
    """One pass over the file. Between sections, `line` is the first line not yet used."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = read_lines(path)
        self.number, self.line = 0, ""
        self.word_ids: dict[str, int] = defaultdict(count().__next__)

    def read(self) -> NgramModel:
        if not any(line.lower() == "\\data\\" for _, line in self.lines):
            raise AsrkitError(
                f"{self.path} has no \\data\\ line, so it is not an ARPA language model. "
                "A binary model must be converted to ARPA first."
            )
        sections = [self._section(order, size) for order, size in enumerate(self._counts(), 1)]
        self._expect("\\end\\")
        if any((section.log_probabilities > 1e-3).any() for section in sections):
            logger.warning("%s has probabilities above 1. They are used as they are.", self.path)
        return NgramModel(list(self.word_ids), tuple(sections))

    def _counts(self) -> list[int]:
        counts: list[int] = []
        for number, line in self.lines:
            self.number, self.line = number, line
            if counts and line.startswith("\\"):
                return counts
            match, order = _COUNT.fullmatch(line), len(counts) + 1
            if not match or int(match[1]) != order:
                raise self._unexpected(f"ngram {order}=COUNT in the \\data\\ section")
            if order > MAX_ORDER:
                raise self._error(f"orders above {MAX_ORDER} are not supported. Use a lower one.")
            counts.append(int(match[2]))
        raise AsrkitError(f"{self.path} ends in its \\data\\ section. {_INCOMPLETE}")

    def _section(self, order: int, size: int) -> Ngrams:
        heading = f"\\{order}-grams:"
        words, weights = array("i"), array("d")
        if size or self.line.lower() == heading:  # an empty order may go without its heading
            self._expect(heading)
            if not self._read_ngrams(order, words, weights):
                raise AsrkitError(
                    f"{self.path} ends in its {heading} section, after {len(words) // order} of "
                    f"{size} n-grams and without \\end\\. {_INCOMPLETE}"
                )
        if len(words) != size * order:
            raise self._error(
                f"the {heading} section ends with {len(words) // order} n-grams, but \\data\\ says "
                f"{size}. Correct the count, or build the model again."
            )
        return Ngrams(
            np.asarray(words, np.int32).reshape(size, order),
            _natural_logs(np.asarray(weights)[0::2]),
            _natural_logs(np.asarray(weights)[1::2]),
        )

    def _read_ngrams(self, order: int, words: "array[int]", weights: "array[float]") -> bool:
        """Append word ids and (probability, back-off) pairs. False if no heading ends them."""
        word_id, stop = self.word_ids.__getitem__, order + 1
        for number, line in self.lines:
            self.number, self.line = number, line
            fields = line.split()
            try:
                probability = float(fields[0])
                backoff = 0.0 if len(fields) == stop else float(fields[stop])
            except (ValueError, IndexError):
                if line.startswith("\\"):
                    return True
                raise self._malformed(order) from None
            # NaN fails the comparisons too.
            if not (probability < _LOG10_LIMIT and backoff < _LOG10_LIMIT) or fields[stop + 1 :]:
                raise self._malformed(order)
            words.extend(map(word_id, fields[1:stop]))
            weights.append(probability)
            weights.append(backoff)
        return False

    def _expect(self, heading: str) -> None:
        if self.line.lower() != heading:
            raise self._unexpected(f"{heading}, going by the counts in \\data\\")

    def _malformed(self, order: int) -> AsrkitError:
        words = "1 word" if order == 1 else f"{order} words"
        return self._unexpected(
            f"a log probability, {words} and perhaps a back-off in the \\{order}-grams: section"
        )

    def _unexpected(self, expected: str) -> AsrkitError:
        return self._error(f'expected {expected}, but found "{self.line[:80]}". {_INCOMPLETE}')

    def _error(self, message: str) -> AsrkitError:
        return AsrkitError(f"{self.path}, line {self.number}: {message}")


def _natural_logs(log10: np.ndarray) -> np.ndarray:
    return (np.where(log10 <= _LOG10_ZERO, -np.inf, log10) * math.log(10)).astype(np.float32)

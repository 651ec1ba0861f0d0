"""A joint-sequence model of spellings and pronunciations: an n-gram over graphones.

Bisani and Ney (2008), "Joint-sequence models for grapheme-to-phoneme conversion", trained on one
cut of each entry as in Novak, Minematsu and Hirose (2016), "Phonetisaurus". Of the likeliest
pronunciations, the one with the fewest expected phone errors is chosen.
"""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat

import numpy as np
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist

from asrkit.g2p.alignment import Graphone, can_segment, segment
from asrkit.g2p.coding import PhoneCoding
from asrkit.g2p.graphemes import characters, is_markup, is_spoken
from asrkit.g2p.search import (
    SILENT,
    STRESSED_AGAIN,
    STRESSED_ONCE,
    UNSTRESSED,
    GraphoneModel,
    Spellings,
    search,
)
from asrkit.io.stored import Arrays
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Phones, Pronunciation
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.lookup import LmTable, lm_table, pack_table, unpack_table
from asrkit.lm.sentences import SPECIAL_WORDS, Sentences, with_markers

BEAM_WIDTH = 20
MAX_WORD_LENGTH = 200  # characters; anything longer is not a word

_BATCH_WORDS = 4096
_WAYS = "leftward", "rightward"
_MIN_SHARE_STRESSED_ONCE = 0.7


@dataclass(frozen=True)
class G2pConfig:
    order: int = 8
    iterations: int = 8
    size_penalty: float = 1.0


@dataclass(frozen=True, eq=False)
class G2pModel:
    """`graphones` are sorted by their letters."""

    graphones: list[Graphone]
    scorer: GraphoneModel

    def pronounce(self, words: Sequence[str]) -> list[Phones]:
        """The phones of each word; none for markup, or if the lexicon lacked one of its letters.

        Accents and punctuation that the lexicon lacked are passed over.
        """
        pronunciations: list[Phones] = []
        for start in range(0, len(words), _BATCH_WORDS):
            batch = [self._letters(word) for word in words[start : start + _BATCH_WORDS]]
            chosen = map(_consensus, self._coded_candidates(batch, BEAM_WIDTH))
            pronunciations += map(self._coding.decode, chosen)
        return pronunciations

    def candidates(self, spellings: list[str], width: int) -> Iterator[dict[Phones, float]]:
        """For each spelling, the log probability of each pronunciation, summed over its paths."""
        for totals in self._coded_candidates(spellings, width):
            yield {self._coding.decode(said): total for said, total in totals.items()}

    def _coded_candidates(self, spellings: list[str], width: int) -> Iterator[dict[str, float]]:
        words = self._spellings(spellings)
        found = search(self.scorer, words, width)
        by_place = [self._coding.encode(row, words.offsets) for row in found.graphones]
        for paths, scores in zip(zip(*by_place, strict=True), found.scores.tolist(), strict=True):
            totals: dict[str, float] = {}
            for said, score in zip(paths, scores, strict=True):
                if score > -math.inf:
                    totals[said] = np.logaddexp(totals[said], score) if said in totals else score
            yield totals

    def to_arrays(self) -> Arrays:
        arrays = {"graphones": np.frombuffer(json.dumps(self.graphones).encode(), np.uint8)}
        arrays |= {"effects": self.scorer.effects, "final_scores": self.scorer.final_scores}
        for way in _WAYS:
            arrays |= pack_table(getattr(self.scorer, way), f"{way}.")
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "G2pModel":
        pairs = json.loads(arrays["graphones"].tobytes())
        leftward, rightward = (unpack_table(arrays, f"{way}.") for way in _WAYS)
        return cls(
            [Graphone(letters, tuple(phones)) for letters, phones in pairs],
            GraphoneModel(leftward, rightward, arrays["effects"], arrays["final_scores"]),
        )

    @cached_property
    def _coding(self) -> PhoneCoding:
        return PhoneCoding([graphone.phones for graphone in self.graphones])

    @cached_property
    def _choices(self) -> dict[str, tuple[int, int]]:
        """The range of the graphones with each spelling."""
        choices: dict[str, tuple[int, int]] = {}
        for index, (letters, _) in enumerate(self.graphones):
            choices[letters] = choices.get(letters, (index,))[0], index + 1
        return choices

    def _letters(self, word: str) -> str:
        if len(word) > MAX_WORD_LENGTH or is_markup(word):
            return ""
        letters = characters(word).strip(".,;:!?\"'-")  # a lexicon's `a.` is the letter's name
        return "".join(each for each in letters if each in self._choices or is_spoken(each))

    def _spellings(self, words: list[str]) -> Spellings:
        runs = (word[i : i + n] for word in words for i in range(len(word)) for n in (1, 2))
        ranges = map(self._choices.get, runs, repeat((0, 0)))
        choices = np.fromiter(chain.from_iterable(ranges), np.int64)
        return Spellings(offsets_of(np.array([len(w) for w in words])), choices.reshape(-1, 2, 2))


def examples_in(entries: Iterable[Pronunciation]) -> list[tuple[str, Phones]]:
    """The distinct spellings and phones to learn from, sorted: all but silences and noises."""
    pairs = sorted({(characters(w), phones) for w, phones, _ in entries if not is_markup(w)})
    in_words = {phone for word, phones in pairs if len(phones) > 1 for phone in phones}
    return [
        (word, phones)
        for word, phones in pairs
        # As in `!SIL sil`, a whole word for a phone that is never a part of one.
        if can_segment(word, phones) and (phones[0] in in_words or len(word) < 3 or not in_words)
    ]


def train_g2p(examples: Sequence[tuple[str, Phones]], config: G2pConfig) -> G2pModel:
    """`examples` come from `examples_in`, and there is at least one."""
    spellings, pronunciations = zip(*examples, strict=True)
    graphones, tokens, offsets = segment(
        spellings, pronunciations, config.iterations, config.size_penalty
    )
    scorer = GraphoneModel(
        _ngrams(len(graphones), tokens[::-1], offsets[-1] - offsets[::-1], config.order),
        _ngrams(len(graphones), tokens, offsets, config.order),
        np.array([_effect(graphone.phones) for graphone in graphones]),
        _final_scores(pronunciations),
    )
    return G2pModel(graphones, scorer)


def _consensus(candidates: dict[str, float]) -> str:
    if not candidates:
        return ""
    options, scores = list(candidates), np.array(list(candidates.values()))
    distances = cdist(options, options, scorer=Levenshtein.distance)
    return options[np.argmin(distances @ np.exp(scores - scores.max()))]


def _ngrams(size: int, graphones: np.ndarray, offsets: np.ndarray, order: int) -> LmTable:
    names = [f"{index:09}" for index in range(size)]  # which sort as numbers
    tokens = with_markers(graphones + len(SPECIAL_WORDS), offsets)
    lm, _ = estimate(Sentences([*SPECIAL_WORDS, *names], tokens), EstimationConfig(order))
    return lm_table(lm, Lexicon(Pronunciation(name, (name,)) for name in names))


def _final_scores(pronunciations: Sequence[Phones]) -> np.ndarray:
    """An n-gram cannot see that a word has one primary stress, so paths count theirs."""
    counts = np.bincount([_effect(phones) for phones in pronunciations], minlength=4)
    if counts[STRESSED_ONCE] < _MIN_SHARE_STRESSED_ONCE * counts.sum():  # no marks, or tones
        return np.zeros(len(counts), np.float32)
    return np.log((counts + 1) / counts.sum()).astype(np.float32)


def _effect(phones: Phones) -> int:
    """Primary stress is `AH1` in ARPAbet, `ˈa` in IPA and `"a` in X-SAMPA."""
    stresses = sum(phone[-1] == "1" or "ˈ" in phone or phone[0] in "\"'" for phone in phones)
    return min(UNSTRESSED + stresses, STRESSED_AGAIN) if phones else SILENT

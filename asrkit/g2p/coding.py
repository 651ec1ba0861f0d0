"""Pronunciations as texts with a character for each phone, which are quick to cut and compare."""

from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np

from asrkit.kernels.ragged import gather_rows, offsets_of
from asrkit.lang.pronunciations import Phones


class PhoneCoding:
    """Made from the phones of each graphone. A phone's character is its place among them all."""

    def __init__(self, graphones: Sequence[Phones]) -> None:
        self._names = sorted(set(chain.from_iterable(graphones)))
        codes = {name: code for code, name in enumerate(self._names)}
        self._codes = np.array([codes[name] for name in chain.from_iterable(graphones)], "<u4")
        self._offsets = offsets_of(np.array([0, *map(len, graphones)]))  # row 0 is no graphone

    def encode(self, graphones: np.ndarray, offsets: np.ndarray) -> list[str]:
        """A text for each run `graphones[offsets[n] : offsets[n + 1]]`. Those of -1 say nothing."""
        owners, places = gather_rows(self._offsets, graphones + 1)
        text = self._codes[places].tobytes().decode("utf-32-le", "surrogatepass")
        return [text[start:end] for start, end in pairwise(owners.searchsorted(offsets).tolist())]

    def decode(self, text: str) -> Phones:
        return tuple(self._names[ord(character)] for character in text)

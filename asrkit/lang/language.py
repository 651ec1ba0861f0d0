"""A lexicon together with its phones and its use of silence: all that graphs are built from."""

import json
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from asrkit.kernels.ragged import offsets_of
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import PhoneSet


class PronunciationTable(NamedTuple):
    """The lexicon as arrays. A row is one pronunciation."""

    words: np.ndarray  # [rows] word ids, ascending
    scores: np.ndarray  # [rows] log probabilities
    word_offsets: np.ndarray  # the rows of word w are word_offsets[w]:word_offsets[w + 1]
    phone_offsets: np.ndarray  # [rows + 1], into `phones`
    phones: np.ndarray
    pause_probabilities: np.ndarray  # [rows], that a pause follows


@dataclass(frozen=True, eq=False)
class Language:
    lexicon: Lexicon
    phones: PhoneSet
    silence_probability: float  # of a pause at each word edge, between 0 and 1 exclusive
    # In its place after each of `lexicon.pronunciations`, where they have been estimated.
    pause_probabilities: np.ndarray | None = None
    code: str | None = None  # such as "es", if it was given

    @cached_property
    def table(self) -> PronunciationTable:
        entries = self.lexicon.pronunciations
        ids = dict(zip(self.lexicon.words, count(1)))
        words = np.fromiter(map(ids.__getitem__, entries.words), np.int64)
        return PronunciationTable(
            words,
            np.log(entries.probabilities),
            offsets_of(np.bincount(words)),
            entries.offsets,
            self.phones.encode_all(entries),
            np.full(len(entries), self.silence_probability)
            if self.pause_probabilities is None
            else self.pause_probabilities,
        )

    @cached_property
    def fillers(self) -> frozenset[int]:
        """Ids of words such as `<noise>` that have no speech phones. Results leave them out."""
        table = self.table
        is_quiet = np.logical_and.reduceat(
            self.phones.is_silence[table.phones], table.phone_offsets[:-1]
        )
        spoken = np.bincount(table.words, ~is_quiet)
        return frozenset(table.words[spoken[table.words] == 0].tolist())

    def spell(self, words: np.ndarray) -> list[str]:
        """The spellings of word ids, without fillers."""
        return [self.lexicon.words[word - 1] for word in words.tolist() if word not in self.fillers]

    def to_json(self) -> dict[str, Any]:
        pauses = self.pause_probabilities
        return {
            "phones": self.phones.phones,
            "silence_phones": self.phones.silences,
            "silence_probability": self.silence_probability,
            "pronunciations": [list(entry) for entry in self.lexicon.pronunciations],
            "pause_probabilities": None if pauses is None else pauses.tolist(),
            **({"code": self.code} if self.code else {}),
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Language":
        phones = tuple((name, position) for name, position in fields["phones"])
        rows = fields["pronunciations"]
        # Copies, since the words lie scattered among the rest and would keep its memory in use.
        words = json.loads(json.dumps([row[0] for row in rows]))
        entries = ((word, row[1], row[2]) for word, row in zip(words, rows, strict=True))
        lexicon, pauses = Lexicon(entries), fields["pause_probabilities"]
        if pauses is not None:
            pauses = np.array(pauses, float)
            if (
                pauses.shape != (len(lexicon.pronunciations),)
                or not (abs(pauses - 0.5) < 0.5).all()
            ):
                raise ValueError("each pronunciation needs a pause probability between 0 and 1")
        return cls(
            lexicon,
            PhoneSet(phones, tuple(fields["silence_phones"])),
            float(fields["silence_probability"]),
            pauses,
            str(fields["code"]) if "code" in fields else None,
        )

"""Which phones are scored, and under which names."""

from dataclasses import replace
from typing import NamedTuple

from asrkit.lattice.header import LatticeHeader
from asrkit.recipe.config import RunConfig
from asrkit.scoring.error_rate import Transcripts


class PhoneScoring(NamedTuple):
    """A phone is folded first, and is then left out if it is `unscored`."""

    fold: dict[str, str]
    unscored: list[str]

    @classmethod
    def of(cls, config: RunConfig) -> "PhoneScoring | None":
        """None if the run recognises words."""
        phones = config.phones
        unscored = [] if phones.score_silence else config.lang.silence_phones
        return cls(phones.fold, unscored) if phones.enabled else None

    def references(self, transcripts: Transcripts) -> Transcripts:
        folded = {name: map(self._folded, phones) for name, phones in transcripts.items()}
        return {name: [p for p in each if p not in self.unscored] for name, each in folded.items()}

    def header(self, header: LatticeHeader) -> LatticeHeader:
        """One that spells a lattice's paths as they are scored."""
        names = tuple(map(self._folded, header.words))
        fillers = frozenset(i for i, name in enumerate(names, 1) if name in self.unscored)
        return replace(header, words=names, fillers=fillers)

    def _folded(self, phone: str) -> str:
        return self.fold.get(phone, phone)

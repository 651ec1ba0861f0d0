"""All that discriminative training needs to know of each kind of acoustic model."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from asrkit.gmm import discriminative as for_gmms
from asrkit.gmm.config import EbwConfig
from asrkit.gmm.discriminative import EbwReport
from asrkit.gmm.statistics import GmmStats
from asrkit.model.model import Model
from asrkit.ranks.world import by_leader
from asrkit.seam import Posteriors, Scores
from asrkit.sgmm import discriminative as for_sgmms
from asrkit.sgmm.statistics import SgmmStats
from asrkit.training.aligning import gmm_scores
from asrkit.training.sgmm.speech import SgmmSpeech, sgmm_of, with_new_sgmm
from asrkit.training.shards import Shard


class Trainee(Protocol):
    def scores(self, model: Model, shard: Shard) -> Scores: ...

    def no_statistics(self, model: Model) -> Any: ...

    def accumulate(
        self, stats: Any, model: Model, shard: Shard, posteriors: Posteriors
    ) -> None: ...

    def updated(self, model: Model, stats: list[Any], config: EbwConfig) -> tuple[Model, EbwReport]:
        """From the numerator's statistics and the denominator's. All ranks call this."""

    def save(self, folder: Path) -> None:
        """What a later stage needs to go on training."""


def trainee_of(model: Model, folder: Path) -> Trainee:
    """`folder` is that of the stage which trained the model."""
    return _GmmTrainee() if model.subspace is None else _SgmmTrainee(SgmmSpeech.load(folder))


class _GmmTrainee:
    def scores(self, model: Model, shard: Shard) -> Scores:
        return gmm_scores(model, shard)

    def no_statistics(self, model: Model) -> GmmStats:
        return GmmStats.zeros_like(model.acoustic)

    def accumulate(
        self, stats: GmmStats, model: Model, shard: Shard, posteriors: Posteriors
    ) -> None:
        stats.accumulate(model.acoustic, shard.features(model.front_end), posteriors)

    def updated(
        self, model: Model, stats: list[GmmStats], config: EbwConfig
    ) -> tuple[Model, EbwReport]:
        gmm, report = by_leader(
            lambda: for_gmms.update_ebw(model.acoustic, stats[0], stats[1], config)
        )
        return replace(model, acoustic=gmm), report

    def save(self, folder: Path) -> None:
        """The alignment is all."""


class _SgmmTrainee:
    def __init__(self, speech: SgmmSpeech) -> None:
        self._speech = speech

    def scores(self, model: Model, shard: Shard) -> Scores:
        return self._speech.scores(model, shard)

    def no_statistics(self, model: Model) -> SgmmStats:
        return SgmmStats.zeros_like(sgmm_of(model))

    def accumulate(
        self, stats: SgmmStats, model: Model, shard: Shard, posteriors: Posteriors
    ) -> None:
        stats.accumulate(self._speech.scores(model, shard), posteriors)

    def updated(
        self, model: Model, stats: list[SgmmStats], config: EbwConfig
    ) -> tuple[Model, EbwReport]:
        old = sgmm_of(model)
        sgmm, report = by_leader(lambda: for_sgmms.update_ebw(old, stats[0], stats[1], config))
        return with_new_sgmm(model, sgmm), report

    def save(self, folder: Path) -> None:
        self._speech.save(folder)

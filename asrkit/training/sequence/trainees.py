"""All that discriminative training needs to know of each kind of acoustic model."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from asrkit.acoustic.sgmm import SgmmSystem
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
from asrkit.training.sgmm.speech import SgmmSpeech, sgmm_of, with_sgmm
from asrkit.training.shards import Shard
from asrkit.training.state import gmms_of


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
    is_sgmm = isinstance(model.acoustic, SgmmSystem)
    return _SgmmTrainee(SgmmSpeech.load(folder)) if is_sgmm else _GmmTrainee()


class _GmmTrainee:
    def scores(self, model: Model, shard: Shard) -> Scores:
        return gmm_scores(gmms_of(model), shard)

    def no_statistics(self, model: Model) -> GmmStats:
        return GmmStats.zeros_like(gmms_of(model).gmm)

    def accumulate(
        self, stats: GmmStats, model: Model, shard: Shard, posteriors: Posteriors
    ) -> None:
        stats.accumulate(gmms_of(model).gmm, shard.features(model.acoustic.front_end), posteriors)

    def updated(
        self, model: Model, stats: list[GmmStats], config: EbwConfig
    ) -> tuple[Model, EbwReport]:
        gmm, report = by_leader(
            lambda: for_gmms.update_ebw(gmms_of(model).gmm, stats[0], stats[1], config)
        )
        return replace(model, acoustic=gmms_of(model).changed(gmm=gmm)), report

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
        return with_sgmm(model, sgmm=sgmm), report

    def save(self, folder: Path) -> None:
        self._speech.save(folder)

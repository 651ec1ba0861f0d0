"""The features that a stage trains on: which sets, how much of them, and under which warps."""

from collections.abc import Sequence

from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.recipe.prepare.inputs import Inputs
from asrkit.recipe.prepare.subsets import join_sets, take_subset
from asrkit.recipe.prepare.untranscribed import UNTRANSCRIBED
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.stages import TrainingData

_LINEAR_VTLN_UTTERANCES = 200


def gather_data(
    cache: Cache, inputs: Inputs, features: FeatureConfig, stage: GmmStageConfig, sets: list[str]
) -> TrainingData:
    """The stage's subset is of the first set."""
    others = sets[1:] + [UNTRANSCRIBED] * stage.unsupervised.enabled

    def under(warps: Sequence[float]) -> Artifact:
        extractor = FeatureExtractor(features, warps)
        first = take_subset(cache, inputs.warped(sets[0], warps), extractor, stage.subset)
        rest = [inputs.warped(name, warps) for name in others]
        return join_sets(cache, [first, *rest], extractor) if rest else first

    data = TrainingData(under(()), under(stage.training_warps) if stage.training_warps else None)
    if stage.vtln.method == "linear":
        sample = inputs.warped(sets[0], stage.vtln.warps, _LINEAR_VTLN_UTTERANCES)
        return data._replace(warped_sample=sample)
    return data


def gather_speeds(
    cache: Cache,
    inputs: Inputs,
    extractor: FeatureExtractor,
    speeds: list[float],
    sets: list[str],
) -> list[TrainingData]:
    """All of the sets as they are, and then at each of the other speeds."""

    def joined(extractor: FeatureExtractor, speed: float) -> Artifact:
        parts = [inputs.warped(name, extractor.warps, speed=speed) for name in sets]
        return join_sets(cache, parts, extractor) if parts[1:] else parts[0]

    first = TrainingData(joined(extractor.with_warps(()), 1.0))
    if extractor.warps:
        first = first._replace(warped=joined(extractor, 1.0))
    return [first, *(TrainingData(joined(extractor, speed)) for speed in speeds)]

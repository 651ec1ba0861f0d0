"""Training a stage of any kind, on the speech and from the source that it needs."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from asrkit.features.extractor import FeatureExtractor
from asrkit.model.folder import read_warps
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.recipe.config import FINAL_STAGE, RunConfig
from asrkit.recipe.prepare.inputs import Inputs
from asrkit.recipe.prepare.training_data import gather_data, gather_speeds
from asrkit.training.config import StageConfig
from asrkit.training.gmm.config import GmmStageConfig, SubsetConfig
from asrkit.training.gmm.stage import train_gmm
from asrkit.training.nnet.config import NetworkSequenceConfig, NetworkStageConfig
from asrkit.training.nnet.sequence_stage import train_network_sequence
from asrkit.training.nnet.stage import train_network
from asrkit.training.sequence.config import SequenceStageConfig
from asrkit.training.sequence.stage import train_sequence
from asrkit.training.sgmm.config import SgmmStageConfig
from asrkit.training.sgmm.stage import train_sgmm
from asrkit.training.stages import MODEL_FOLDER, Trained, TrainingData

logger = logging.getLogger(__name__)

# The stages that go on from their source, on its speech.
_FURTHER: dict[type, Any] = {
    SgmmStageConfig: train_sgmm,
    SequenceStageConfig: train_sequence,
    NetworkSequenceConfig: train_network_sequence,
}


class Trainer:
    """`label` recognises the untranscribed speech with a stage, given its name and its result."""

    def __init__(
        self,
        config: RunConfig,
        inputs: Inputs,
        cache: Cache,
        label: Callable[[str, Artifact], Artifact] | None = None,
    ) -> None:
        self._config, self._inputs, self._cache, self._label = config, inputs, cache, label
        self.trained: dict[str, Trained] = {}

    def train(self, name: str, stage: StageConfig, sets: list[str]) -> Artifact:
        setting, source = (self._cache, name, self._config), self.trained.get(stage.source or "")
        if isinstance(stage, GmmStageConfig):
            data = gather_data(self._cache, self._inputs, self._config.features, stage, sets)
            if stage.unsupervised.enabled:
                assert self._label is not None and source is not None
                labels = self._label(str(stage.source), source.result)
                data = data._replace(labels=labels, trust=stage.unsupervised)
            result = train_gmm(
                *setting, stage, data, self._inputs.language, source and source.result
            )
        elif isinstance(stage, NetworkStageConfig):
            assert source is not None
            copies = self._copies(name, stage, source, sets)
            data, result = copies[0], train_network(*setting, stage, source, copies)
        else:
            assert source is not None
            data, result = source.data, _FURTHER[type(stage)](*setting, stage, source)
        self._inputs.note_skipped(name, result, data.features)
        kept = None if stage.iterations or source is None else source._replace(result=result)
        self.trained[name] = kept or Trained(result, data, result)
        return result

    def retrain(self, source: str, name: str = FINAL_STAGE) -> Artifact:
        """The same kind of stage again, from its own alignment of all the speech.

        A stage that keeps or builds on a model is applied again to that model, retrained.
        """
        stage, earlier = self._config.stages[source], 0.0
        if stage.needs_retrained_source:
            source = f"{FINAL_STAGE} {stage.source}"
            earlier = self.retrain(stage.source, source).seconds
        if isinstance(stage, GmmStageConfig):
            stage = replace(stage, subset=SubsetConfig())
        trained = self.train(name, replace(stage, source=source), self._inputs.training_sets)
        return trained._replace(seconds=earlier + trained.seconds)

    def _copies(
        self, name: str, stage: NetworkStageConfig, source: Trained, sets: list[str]
    ) -> list[TrainingData]:
        features, speeds = self._config.features, stage.augment.speeds
        if speeds and (features.is_external or features.external_nodes()):
            logger.warning("%s: external features have no audio to change the speed of.", name)
            speeds = []
        extractor = FeatureExtractor(features, read_warps(source.result.folder / MODEL_FOLDER))
        return gather_speeds(self._cache, self._inputs, extractor, speeds, sets)

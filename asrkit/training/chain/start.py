"""What a chain stage's network begins as: random, or that of a trained model."""

from dataclasses import replace
from pathlib import Path

import torch

from asrkit.acoustic.chain import ChainSystem
from asrkit.errors import AsrkitError
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.io.stored import Fields
from asrkit.model.folder import PARAMETERS_FILE, load_model
from asrkit.model.ready import find_model
from asrkit.pipeline.cache import Cache
from asrkit.training.chain.config import ChainStageConfig
from asrkit.training.config import RunSettings


class Start:
    """A trained model gives its features, its shape and all but its last layer, so any phones do.

    Attributes:
        features: Of the model to be, which has the frames of the run's.
    """

    def __init__(self, run: RunSettings, config: ChainStageConfig) -> None:
        self._network, self._trained = config.network, None
        self.features: FeatureConfig = replace(
            run.features.as_samples(), kind="fbank", mel_bins=config.network.mel_bins, dither=1.0
        )
        if config.start is None:
            return
        self._folder, self._trained = read_start(config.start)
        self._network = replace(self._trained.body.config, dropout=config.network.dropout)
        self.features = self._trained.front_end.extractor.config

    def inputs(self, cache: Cache) -> Fields:
        """What the trained model depends on, for the cache."""
        files = [] if self._trained is None else [self._folder / PARAMETERS_FILE]
        return {"network": cache.digests.of_files(files)}

    def system(self, num_pdfs: int) -> tuple[ChainSystem, list[torch.nn.Parameter]]:
        """The system to train, and those of its parameters that have learned before."""
        front_end = FrontEnd(FeatureExtractor(self.features), Splice(0, 0))
        system = ChainSystem(front_end, num_pdfs, self._network)
        if self._trained is None:
            return system, []
        system.body.load_state_dict(self._trained.body.state_dict())
        system.output.narrow.load_state_dict(self._trained.output.narrow.state_dict())
        return system, [*system.body.parameters(), *system.output.narrow.parameters()]


def read_start(name: str) -> tuple[Path, ChainSystem]:
    folder = find_model(Path(name).expanduser())
    if not isinstance(system := load_model(folder).acoustic, ChainSystem):
        raise AsrkitError(
            f"{name}: this is {system.name}, and a network can start only from a chain model. "
            "Name en-us, or a model that `asrkit train --network` has made."
        )
    return folder, system

"""Systems whose last pass is scored by a neural network."""

from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.gmm import AfterGmms, GmmSystem
from asrkit.acoustic.interface import FirstPass, Scored
from asrkit.errors import AsrkitError
from asrkit.features.batch import Batch, unpad
from asrkit.features.front_end import FrontEnd
from asrkit.io.stored import Arrays, Fields
from asrkit.nnet.config import NetworkConfig
from asrkit.nnet.model import Network
from asrkit.nnet.scores import NetworkScores
from asrkit.nnet.state import load_module_arrays, module_arrays
from asrkit.seam import Scores

_STATE, _SIZES = "network.state.", "network.sizes"


class NetworkSystem(AfterGmms):
    """A network. It was trained on unadapted speech too, so it scores all, and streams."""

    kind = "network"

    def __init__(self, gmms: GmmSystem, network: Network) -> None:
        super().__init__(gmms)
        self.network = network

    @classmethod
    def after(cls, gmms: GmmSystem, network: Network) -> "NetworkSystem":
        """The system with only those passes of the GMMs that reach the network's input."""
        if network.config.input == "base":
            return cls(gmms.changed(gmm=gmms.unadapted, adaptation=None), network)
        adaptation = gmms.adaptation and gmms.adaptation.of_features()
        return cls(gmms.changed(adaptation=adaptation), network)

    @property
    def context(self) -> tuple[int, int]:
        left, right = (0, 0) if self.network.config.input == "base" else super().context
        return left + self.network.context, right + self.network.context

    def _features(self, normalized: Batch) -> Tensor:
        is_base = self.network.config.input == "base"
        return (normalized if is_base else self.front_end.finished(normalized)).features

    def log_likelihoods(self, normalized: Batch) -> Tensor:
        features, lengths = self._features(normalized), normalized.lengths[normalized.lengths > 0]
        if not len(lengths):
            return features.new_zeros((0, self.num_pdfs))
        spans = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])
        # A user's module may look at all of its input, so it is shown no padding.
        groups = spans[:, None] if self.network.config.module else spans[None]
        parts = [
            unpad(self.network(self.network.windows(features, each, each)), np.diff(each)[:, 0])
            for each in groups
        ]
        return torch.cat([each for part in parts for each in part]) - self.network.log_priors

    def lazy_scores(self, normalized: Batch) -> Scores:
        return NetworkScores(self.network, self._features(normalized), normalized.lengths)

    def scores(self, inputs: Batch, first_pass: FirstPass | None = None) -> Scored:
        if not self.adapts:
            return super().scores(inputs)
        adapted = self.gmms.scores(inputs, first_pass)
        assert adapted.features is not None
        return adapted._replace(
            scores=NetworkScores(self.network, adapted.features, inputs.lengths)
        )

    def in_precision(self, precision: str) -> "NetworkSystem":
        return NetworkSystem(self.gmms.in_precision(precision), self.network)

    def describe(self) -> dict[str, str]:
        return {"acoustic model": self.network.describe(), **super().describe()}

    def sizes(self) -> dict[str, int]:
        return {"pdfs": self.num_pdfs, "parameters": self.network.num_parameters}

    def pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = self.gmms.pack()
        arrays |= module_arrays(self.network, _STATE) | {_SIZES: self.network.sizes}
        return fields | {"network": asdict(self.network.config)}, arrays

    @classmethod
    def unpack(
        cls, front_end: FrontEnd, num_pdfs: int, fields: Fields, arrays: Arrays
    ) -> "NetworkSystem":
        config, sizes = NetworkConfig(**fields["network"]), arrays[_SIZES].astype(np.int64)
        try:
            config.validate("network")
        except AsrkitError as error:
            raise ValueError(str(error)) from error
        if sizes.shape != (num_pdfs,) or sizes.min() < 1:
            raise ValueError("the network's outputs do not fit the tree")
        stored = sum(values.size for name, values in arrays.items() if name.startswith(_STATE))
        if sizes.sum() > stored or (config.module is None and _least_size(config, sizes) > stored):
            raise ValueError("the network's parameters do not fit its settings")
        network = Network(config, input_dimension(config, front_end), sizes)
        load_module_arrays(network, arrays, _STATE)
        if not all(values.isfinite().all() for values in network.state_dict().values()):
            raise ValueError("the network has parameters that are not numbers")
        return cls(GmmSystem.unpack(front_end, num_pdfs, fields, arrays), network)


def _least_size(config: NetworkConfig, sizes: np.ndarray) -> int:
    """A bound on the parameters, so that a damaged setting is noticed before it takes memory."""
    group = config.group if config.kind == "pnorm" else 1
    rows = 2 * config.context + 1 + (config.layers - 1) * config.width
    return config.width * (group * rows + int(sizes.sum()))


def input_dimension(config: NetworkConfig, front_end: FrontEnd) -> int:
    return front_end.extractor.dimension if config.input == "base" else front_end.dimension

"""From base features to lattices, adapting to each speaker if the model was trained that way."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from asrkit.features.batch import Batch
from asrkit.gmm.model import DiagonalGmm
from asrkit.graph.graph import Graph
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.lattice import Lattice
from asrkit.lattice.posteriors import FramePosteriors, frame_posteriors
from asrkit.parallel import ordered_map
from asrkit.ragged import offsets_of
from asrkit.recognizer.adaptation import adapt, adapted
from asrkit.recognizer.model import Adaptation, Model
from asrkit.seam import ModelScores, Posteriors
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.search.engine import DecodeOptions
from asrkit.transforms.fmllr import FmllrEstimate

# Paths further behind than this have too little posterior to move a transform.
_ADAPTATION_LATTICE_BEAM = 4.0


class Decoded(NamedTuple):
    lattices: Iterator[Lattice | None]  # one for each utterance, made as they are asked for
    adaptation: FmllrEstimate | None


class Decoder:
    """Holds no state of any utterance, so threads may share it."""

    def __init__(self, model: Model, graph: Graph, config: SearchConfig) -> None:
        self.model, self._graph, self._config = model, graph, config
        self.weighting = Weighting(config.lm_weight, config.word_penalty)
        self._engine = find_engine(config.backend)
        self._options = DecodeOptions(
            1 / config.lm_weight, config.beam, config.lattice_beam, config.max_active
        )

    def decode(self, base_features: Batch) -> Decoded:
        batch = self.model.front_end(base_features)
        if self.model.adaptation is None:
            return Decoded(self._search(self.model.acoustic, batch, self._options), None)
        return self._decode_adapted(batch, self.model.adaptation)

    def _decode_adapted(self, batch: Batch, adaptation: Adaptation) -> Decoded:
        acoustic, transforms = adaptation.unadapted, None
        for _ in range(self._config.adaptation_passes):
            posteriors = self._posteriors(acoustic, adapted(batch, transforms))
            estimate = adapt(self.model, batch, posteriors, adaptation.options, transforms)
            acoustic, transforms = self.model.acoustic, estimate.transforms
        lattices = self._search(acoustic, adapted(batch, transforms), self._options)
        return Decoded(lattices, estimate)

    def _search(
        self, acoustic: DiagonalGmm, batch: Batch, options: DecodeOptions
    ) -> Iterator[Lattice | None]:
        scores = ModelScores(acoustic, batch.features, batch.lengths)
        return self._engine.decode(self._graph, scores, options)

    def _posteriors(self, acoustic: DiagonalGmm, batch: Batch) -> Posteriors:
        options = self._options._replace(
            beam=self._config.adaptation_beam, lattice_beam=_ADAPTATION_LATTICE_BEAM
        )

        def of_utterance(item: tuple[Lattice | None, int]) -> FramePosteriors:
            lattice, start = item
            if lattice is None:
                return FramePosteriors(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
            found = frame_posteriors(lattice, options.acoustic_scale)
            return found._replace(frames=found.frames + start)

        lattices = self._search(acoustic, batch, options)
        parts = ordered_map(
            of_utterance, zip(lattices, offsets_of(batch.lengths)[:-1], strict=True)
        )
        frames, pdfs, weights = map(np.concatenate, zip(*parts, strict=True))
        return Posteriors.build(frames, pdfs, weights, acoustic.num_pdfs, acoustic.device)

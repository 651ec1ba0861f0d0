"""From base features to lattices, adapting to each speaker if the model was trained that way."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from asrkit.features.batch import Batch
from asrkit.graph.graph import Graph
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.lattice import Lattice
from asrkit.lattice.posteriors import FramePosteriors, frame_posteriors
from asrkit.parallel import ordered_map
from asrkit.ragged import offsets_of
from asrkit.recognizer.adaptation import AdaptedBatch, weigh_silence
from asrkit.recognizer.model import Adaptation, Model
from asrkit.seam import ModelScores, Posteriors, Scores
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
            scores = ModelScores(self.model.acoustic, batch.features, batch.lengths)
            return Decoded(self._engine.decode(self._graph, scores, self._options), None)
        return self._decode_adapted(batch, self.model.adaptation)

    def _decode_adapted(self, batch: Batch, adaptation: Adaptation) -> Decoded:
        scores, options = AdaptedBatch.start(batch, adaptation.unadapted, None), adaptation.options
        for _ in range(self._config.adaptation_passes):
            posteriors = weigh_silence(self.model, self._posteriors(scores), options.silence_weight)
            scores = scores.switched_to(self.model.acoustic, posteriors, options.full_frames)
            estimate = scores.estimate(posteriors, options)
            scores = scores.with_transforms(estimate.transforms)
        return Decoded(self._engine.decode(self._graph, scores, self._options), estimate)

    def _posteriors(self, scores: Scores) -> Posteriors:
        options = self._options._replace(
            beam=self._config.adaptation_beam, lattice_beam=_ADAPTATION_LATTICE_BEAM
        )

        def of_utterance(item: tuple[Lattice | None, int]) -> FramePosteriors:
            lattice, start = item
            if lattice is None:
                return FramePosteriors(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
            found = frame_posteriors(lattice, options.acoustic_scale)
            return found._replace(frames=found.frames + start)

        lattices = self._engine.decode(self._graph, scores, options)
        parts = ordered_map(
            of_utterance, zip(lattices, offsets_of(scores.lengths)[:-1], strict=True)
        )
        frames, pdfs, weights = map(np.concatenate, zip(*parts, strict=True))
        return Posteriors.build(frames, pdfs, weights, scores.num_pdfs, self.model.device)

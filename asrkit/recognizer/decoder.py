"""From base features to lattices, adapting to each speaker if the model was trained that way."""

from collections.abc import Iterator

from asrkit.features.batch import Batch
from asrkit.graph.graph import Graph
from asrkit.lattice.lattice import Lattice, Path
from asrkit.recognizer.adaptation import AdaptedBatch, weigh_silence
from asrkit.recognizer.model import Model
from asrkit.seam import ModelScores, Scores
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.search.engine import DecodeOptions
from asrkit.transforms.fmllr import FmllrEstimate

# Paths further behind than this have too little posterior to move a transform.
_ADAPTATION_LATTICE_BEAM = 4.0


class Decoder:
    """Holds no state of any utterance, so threads may share it."""

    def __init__(self, model: Model, graph: Graph, config: SearchConfig) -> None:
        self.model, self.graph, self.config = model, graph, config
        self._engine = find_engine(config, model.device)
        self._options = DecodeOptions(
            1 / config.lm_weight, config.beam, config.lattice_beam, config.max_active
        )

    def prepare(self, base_features: Batch) -> tuple[Scores, FmllrEstimate | None]:
        """The scores for the last pass, after any passes that adaptation needs."""
        model, batch = self.model, self.model.front_end(base_features)
        if model.adaptation is None:
            return ModelScores(model.acoustic, batch.features, batch.lengths), None
        scores = AdaptedBatch.start(batch, model.adaptation.unadapted, None)
        fmllr, beam = model.adaptation.options, self.config.adaptation_beam
        narrow = self._options._replace(beam=beam, lattice_beam=_ADAPTATION_LATTICE_BEAM)
        for _ in range(self.config.adaptation_passes):
            posteriors = self._engine.posteriors(self.graph, scores, narrow)
            posteriors = weigh_silence(model, posteriors, fmllr.silence_weight)
            scores = scores.switched_to(model.acoustic, posteriors, fmllr.full_frames)
            estimate = scores.estimate(posteriors, fmllr)
            scores = scores.with_transforms(estimate.transforms)
        return scores, estimate

    def lattices(self, scores: Scores) -> Iterator[Lattice | None]:
        return self._engine.decode(self.graph, scores, self._options)

    def best_paths(self, scores: Scores) -> Iterator[Path | None]:
        return self._engine.best_paths(self.graph, scores, self._options, self.config.word_penalty)

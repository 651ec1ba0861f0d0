"""From base features to lattices, adapting to each speaker if the model was trained that way."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from asrkit.errors import require
from asrkit.features.batch import Batch
from asrkit.graph.graph import Graph
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.header import LatticeHeader
from asrkit.lattice.lattice import Lattice
from asrkit.lattice.rescoring import rescore_lm
from asrkit.lattice.word_alignment import WordAligner
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lm.lookup import LmTable
from asrkit.parallel import ordered_map
from asrkit.recognizer.adaptation import AdaptedBatch, Adapter, Outcome
from asrkit.recognizer.model import Model
from asrkit.seam import Posteriors, Scores
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.search.engine import DecodeOptions
from asrkit.search.native import NativeEngine
from asrkit.search.on_the_fly import LmDifference
from asrkit.search.rescoring import KeptLattices

# Paths further behind than this have too little posterior to move a transform.
_ADAPTATION_LATTICE_BEAM = 4.0


class Rescoring(NamedTuple):
    """A larger language model. Given the graph's own too, it is applied during the search."""

    lm: LmTable
    graph_lm: LmTable | None = None


class Decoder:
    """Holds no state of any utterance, so threads may share it."""

    def __init__(
        self, model: Model, graph: Graph, config: SearchConfig, rescoring: Rescoring | None = None
    ) -> None:
        self.model, self.graph, self.config, self.rescoring = model, graph, config, rescoring
        self._engine = self.last_engine = find_engine(config, model.device)
        if rescoring is not None and rescoring.graph_lm is not None:
            check_on_the_fly(config)
            self.last_engine = NativeEngine(LmDifference(rescoring.graph_lm, rescoring.lm))
        self.options = DecodeOptions(
            1 / config.lm_weight, config.beam, config.lattice_beam, config.max_active
        )
        self._narrow = self.options._replace(
            beam=config.adaptation_beam, lattice_beam=_ADAPTATION_LATTICE_BEAM
        )
        self._aligner = WordAligner(model.language, model.transitions, model.loop_scale)
        self._adapter = Adapter(model, config.precision)
        self.unadapted = self._adapter.unadapted

    @cached_property
    def header(self) -> LatticeHeader:
        model, weighting = self.model, Weighting(self.config.lm_weight, self.config.word_penalty)
        seconds = model.front_end.extractor.config.frame_seconds
        return LatticeHeader.of(model.language, model.transitions, seconds, weighting)

    def prepare(self, base_features: Batch) -> tuple[AdaptedBatch, Outcome]:
        """The scores for the last pass, after any passes that adaptation needs."""
        passes = self.config.adaptation_passes
        if self.model.subspace is None:
            return self._adapter(base_features, self.posteriors, passes)
        kept = KeptLattices(self._engine, self.graph, self._narrow)
        return self._adapter(base_features, kept.search, passes, kept.rescore)

    def posteriors(self, scores: Scores) -> Posteriors:
        """From a narrow search, which is enough to adapt by."""
        return self._engine.posteriors(self.graph, scores, self._narrow)

    def lattices(self, scores: Scores) -> Iterator[Lattice | None]:
        return self.last_engine.decode(self.graph, scores, self.options)

    def word_lattices(self, scores: Scores) -> Iterator[WordLattice | None]:
        return ordered_map(self.into_words, self.lattices(scores))

    def into_words(self, lattice: Lattice | None) -> WordLattice | None:
        if lattice is None:
            return None
        words = self._aligner(lattice, self.config.lm_weight, self.config.lattice_beam)
        # Also after a search on the fly, where a path may have backed off without need.
        return words if self.rescoring is None else rescore_lm(words, self.rescoring.lm)


def check_on_the_fly(config: SearchConfig) -> None:
    require(
        config.backend != "k2",
        "only the native engine applies a language model on the fly. "
        'Choose the backend "auto" or "native", or rescore k2\'s lattices instead.',
    )

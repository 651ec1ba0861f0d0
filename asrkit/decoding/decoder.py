"""From base features to lattices, adapting to each speaker if the model was trained that way."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

from asrkit.acoustic.adaptation import AdaptedBatch, Adapter, Outcome
from asrkit.errors import AsrkitError, require
from asrkit.features.batch import Batch
from asrkit.graph.graph import Graph
from asrkit.graph.numbering import is_loop
from asrkit.kernels.parallel import ordered_map, pipelined
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.header import LatticeHeader
from asrkit.lattice.lattice import Lattice
from asrkit.lattice.rescoring import rescore_lm
from asrkit.lattice.word_alignment import WordAligner
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lm.lookup import LmTable
from asrkit.model.model import Model
from asrkit.seam import Posteriors, Scores
from asrkit.search.backends import find_engine
from asrkit.search.config import TREE, SearchConfig
from asrkit.search.engine import DecodeOptions, Engine
from asrkit.search.native import NativeEngine
from asrkit.search.on_the_fly import LmDifference
from asrkit.search.rescoring import KeptLattices
from asrkit.search.tree.engine import TreeEngine
from asrkit.search.tree.prefix_tree import build_tree

Item = TypeVar("Item")

# Paths further behind than this have too little posterior to move a transform.
_ADAPTATION_LATTICE_BEAM = 4.0


class Rescoring(NamedTuple):
    """A larger language model. Given the graph's own too, it is applied during the search."""

    lm: LmTable
    graph_lm: LmTable | None = None


class Searched(NamedTuple):
    """A batch after its last pass. `lattices` has one for each utterance, or None."""

    lattices: Iterable[Lattice | None]
    outcome: Outcome


class Decoder:
    """Holds no state of any utterance, so threads may share it.

    Without a graph, the tree engine searches the model's language model.
    """

    def __init__(
        self,
        model: Model,
        graph: Graph | None,
        config: SearchConfig,
        rescoring: Rescoring | None = None,
    ) -> None:
        self.model, self.given_graph, self.config, self.rescoring = model, graph, config, rescoring
        self._engine = find_engine(config, model.device)
        if graph is None:
            graph, self._engine = _tree_search(model, config)
        self.graph, self.last_engine = graph, self._engine
        if rescoring is not None and rescoring.graph_lm is not None:
            check_on_the_fly(config)
            self.last_engine = NativeEngine(LmDifference(rescoring.graph_lm, rescoring.lm))
        self.options = DecodeOptions(
            1 / config.lm_weight, config.beam, config.lattice_beam, config.max_active
        )
        first_beam = config.adaptation_beam
        if model.classes is not None and model.classes.is_grammar:  # a narrow pass saves little
            first_beam = max(first_beam, config.beam)
        self._narrow = self.options._replace(beam=first_beam, lattice_beam=_ADAPTATION_LATTICE_BEAM)
        self._aligner = WordAligner(model.decoded_language, model.transitions, model.loop_scale)
        self._adapter = Adapter(model, config.precision)
        self.unadapted = self._adapter.unadapted

    @cached_property
    def header(self) -> LatticeHeader:
        model, weighting = self.model, Weighting(self.config.lm_weight, self.config.word_penalty)
        seconds = model.front_end.extractor.config.frame_seconds
        return LatticeHeader.of(model.decoded_language, model.transitions, seconds, weighting)

    @property
    def takes_whole_recordings(self) -> bool:
        """A grammar, or a user's own graph, may describe all that one says, which fits no piece."""
        if self.given_graph is not None and self.given_graph is not self.model.graph:
            return True
        return self.model.classes is not None and self.model.classes.is_grammar

    @cached_property
    def takes_stretches(self) -> bool:
        """Whether a very long recording may be divided, which bounds the memory."""
        return not self.takes_whole_recordings or is_loop(self.graph)

    def prepare(self, base_features: Batch) -> tuple[AdaptedBatch, Outcome]:
        """The scores for the last pass, after any passes that adaptation needs."""
        passes = self.config.adaptation_passes
        if self.model.subspace is None:
            return self._adapter(base_features, self.posteriors, passes)
        kept = KeptLattices(self._engine, self.graph, self._narrow)
        return self._adapter(base_features, kept.search, passes, kept.rescore)

    def search(self, base_features: Batch) -> Searched:
        """All passes. A CPU finds the lattices as they are read; a GPU is done with them now."""
        scores, outcome = self.prepare(base_features)
        lattices = self.lattices(scores)
        return Searched(lattices if scores.device.type == "cpu" else list(lattices), outcome)

    def search_all(
        self, load: Callable[[Item], Batch], items: Sequence[Item]
    ) -> Iterator[Searched]:
        """A GPU searches each batch while the host loads the next and makes words of the last."""
        if self.model.device.type == "cpu":
            return map(self.search, map(load, items))
        return pipelined(load, self.search, items)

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


def open_decoder(model: Model, backend: str) -> Decoder:
    """Of a model that has search settings."""
    assert model.search is not None
    require(
        model.graph is not None or backend in ("auto", TREE),
        f"this model has no graph for the backend {backend}. Choose auto or tree, or make one "
        "with `asrkit graph build`.",
    )
    graph = None if backend == TREE else model.graph
    return Decoder(model, graph, replace(model.search, backend=backend if graph else TREE))


def _tree_search(model: Model, config: SearchConfig) -> tuple[Graph, Engine]:
    if (table := model.graph_lm) is None:
        raise AsrkitError(
            "the tree engine needs an n-gram model, and this graph comes with none. "
            "Give one with --lm FILE, or choose another backend."
        )
    classes = model.classes.closed() if model.classes else {}
    classes = {word: graph for word, graph in classes.items() if word < len(table.symbols)}
    setting = model.decoded_language, model.transitions, model.loop_scale
    tree = build_tree(*setting, table, classes, config.look_ahead)
    return tree.graph, TreeEngine(tree, model.transitions.num_pdfs, config.word_beam_share)


def check_on_the_fly(config: SearchConfig) -> None:
    require(
        config.backend in ("auto", "native"),
        "only the native engine applies a language model on the fly. "
        'Choose the backend "auto" or "native", or rescore the lattices instead.',
    )

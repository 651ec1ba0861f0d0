"""The search space of the packed n-gram model in a model's folder, as the ready models have."""

import logging
import threading
from pathlib import Path

import numpy as np

from asrkit.decoding.compiling import (
    DEFAULT_LIMIT,
    cached_folder,
    cached_space,
    compile_search_space,
    fit_to_graph,
)
from asrkit.decoding.search_space import SearchSpace
from asrkit.graph.graph import Graph
from asrkit.io.stored import Format
from asrkit.lm.lookup import pack_table, unpack_table
from asrkit.lm.packed import PackedLm
from asrkit.model.folder import PACKED_LM_FILE
from asrkit.model.model import Model
from asrkit.search.config import SearchConfig
from asrkit.search.tree.look_ahead import LEAF, MOVE, Listed, TreeLm
from asrkit.search.tree.prefix_tree import PrefixTree, build_tree

logger = logging.getLogger(__name__)

_TREE, _TREE_FILE = Format("asrkit-prefix-tree", 1), "tree.safetensors"
_VERSION = 2
_OF_THE_GRAPH = "arcs", "words", "transition_ids"
_OF_CLASSES = "inner_scores", "inner_destinations", "exit_scores"


class PackedSpace:
    """A search space that is compiled on first need, as only decoding without other words has it.

    It is the prefix tree, which takes all the n-grams. An engine that the user names gets
    HCLG, with as many as fit. Either is kept in the user's cache.
    """

    def __init__(self, lm: PackedLm, wants_graph: bool) -> None:
        self.lm, self._wants_graph = lm, wants_graph
        self._space: SearchSpace | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return PackedSpace, (self.lm, self._wants_graph)

    @classmethod
    def find(cls, folder: Path, search: SearchConfig) -> "PackedSpace | None":
        path = folder / PACKED_LM_FILE
        return cls(PackedLm.read(path), search.backend != "auto") if path.exists() else None

    def compiled(self, model: Model) -> SearchSpace:
        """The search space. Every call must give a model with the same lexicon and HMMs."""
        with self._lock:
            if self._space is None:
                self._space = (_with_graph if self._wants_graph else _with_tree)(model, self.lm)
            return self._space


def _with_graph(model: Model, packed: PackedLm) -> SearchSpace:
    def build(folder: Path) -> SearchSpace:
        logger.info("Building the graph of the model's language model, which later runs reuse.")
        lm = fit_to_graph(packed.unpack(), model.language)
        return compile_search_space(model, lm, limit=DEFAULT_LIMIT, source=PACKED_LM_FILE)

    return cached_space(model, [packed.digest(), "graph", _VERSION], build)[0]


def _with_tree(model: Model, packed: PackedLm) -> SearchSpace:
    def build(folder: Path) -> None:
        logger.info("Preparing the model's language model, which later runs reuse.")
        space = compile_search_space(model, packed.unpack(), limit=None, source=PACKED_LM_FILE)
        assert space.lm is not None
        tree = build_tree(model.language, model.transitions, model.loop_scale, space.lm, {})
        _save_tree(tree, folder / _TREE_FILE)

    folder = cached_folder(model, [packed.digest(), "tree", _VERSION], build)
    tree = _load_tree(folder / _TREE_FILE)
    return SearchSpace(model.language, lm=tree.lm.table, tree=tree)


def _save_tree(tree: PrefixTree, path: Path) -> None:
    graph, lm = tree.graph, tree.lm
    arrays = {
        **pack_table(lm.table, "table."),
        "arc_moves": tree.moves,
        "leaves": lm.leaves.view(np.uint8),
        "moves": lm.moves.view(np.uint8),
        **{name: getattr(graph, name) for name in _OF_THE_GRAPH},
        **{name: getattr(lm, name) for name in _OF_CLASSES},
        **{f"listed.{name}": array for name, array in lm.listed._asdict().items()},
        **{f"inner.{name}": array for name, array in lm.inner._asdict().items()},
    }
    _TREE.write_arrays(path, arrays, {"states": graph.num_states})


def _load_tree(path: Path) -> PrefixTree:
    arrays, fields = _TREE.map_arrays(path)
    graph = Graph(**{name: arrays[name] for name in _OF_THE_GRAPH}, num_states=fields["states"])
    lm = TreeLm(
        unpack_table(arrays, "table."),
        arrays["leaves"].view(LEAF),
        arrays["moves"].view(MOVE),
        Listed(*(arrays[f"listed.{name}"] for name in Listed._fields)),
        Listed(*(arrays[f"inner.{name}"] for name in Listed._fields)),
        **{name: arrays[name] for name in _OF_CLASSES},
    )
    return PrefixTree(graph, arrays["arc_moves"], lm)

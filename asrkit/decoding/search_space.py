"""What a model may recognise, and the files that this is stored in."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from asrkit.graph.classes.compiling import WordClasses
from asrkit.graph.classes.slots import Ports
from asrkit.graph.classes.tags import Step
from asrkit.graph.graph import FINAL, Graph
from asrkit.io.atomic import write_bytes
from asrkit.io.stored import Arrays, Fields, Format, parsing
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.terms import ROLES, ExtendedLanguage, Sound, Term
from asrkit.lm.lookup import LmTable, load_lm_table, save_lm_table
from asrkit.model.folder import (
    CLASSES_FILE,
    GRAPH_FILE,
    LEXICON_FILE,
    LM_FILE,
    SEARCH,
    SEARCH_FILE,
    load_language,
    load_search,
    save_model,
)
from asrkit.model.model import Model
from asrkit.search.config import SearchConfig
from asrkit.search.tree.prefix_tree import PrefixTree

GRAPH = Format("asrkit-graph", 2)
CLASSES = Format("asrkit-classes", 2)


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """HCLG, the n-gram model that it was built from, or both. Without HCLG it is a prefix tree.

    Attributes:
        language: The model's, or one with other words for the same phones.
        is_own_graph: Whether a user built the graph, which may then describe a whole recording.
        tree: The prefix tree of `lm`, with look-ahead, if that has been built already.
    """

    language: Language
    graph: Graph | None = None
    lm: LmTable | None = None
    classes: WordClasses | None = None
    is_own_graph: bool = False
    tree: PrefixTree | None = None

    @property
    def decoded_language(self) -> Language:
        """The language of the graph's word ids, which has the words of any classes too."""
        return self.language if self.classes is None else self.classes.language

    @property
    def has_terms(self) -> bool:
        """Whether it has classes or unknown words."""
        return self.classes is not None and bool(self.classes.language.terms)

    @property
    def is_grammar(self) -> bool:
        return self.classes is not None and self.classes.is_grammar


def save_search_space(space: SearchSpace, folder: Path) -> None:
    """Write all but the language, which a model folder has as the model's."""
    if space.graph is not None:
        save_graph(space.graph, space.decoded_language.lexicon, folder, space.is_own_graph)
    if space.lm is not None:
        save_lm_table(space.lm, folder / LM_FILE)
    if space.classes is not None:
        CLASSES.write_arrays(folder / CLASSES_FILE, *_pack_classes(space.classes))


def save_whole(model: Model, space: SearchSpace | None, search: SearchConfig, folder: Path) -> None:
    """Write a model folder: the model with the space's words, and all that it decodes with."""
    save_model(replace(model, language=space.language) if space else model, folder)
    write_bytes(folder / SEARCH_FILE, SEARCH.encode(search.portable() | search.edits()))
    if space is not None:
        save_search_space(space, folder)


def load_search_space(folder: Path, model: Model) -> SearchSpace | None:
    """The one in the folder, for the model's language unless the folder has another."""
    if not (folder / GRAPH_FILE).exists():
        wants_graph = (folder / SEARCH_FILE).exists() and not load_search(folder).prefix_tree
        if wants_graph or not (folder / LM_FILE).exists():
            return None
    language = load_language(folder) if (folder / LEXICON_FILE).exists() else model.language
    classes = graph = lm = None
    is_own = False
    with parsing(folder):
        if (folder / CLASSES_FILE).exists():
            with parsing(folder / CLASSES_FILE):
                classes = _unpack_classes(*CLASSES.read_arrays(folder / CLASSES_FILE), language)
        lexicon = (classes.language if classes else language).lexicon
        if (folder / GRAPH_FILE).exists():
            graph, is_own = load_graph(folder, lexicon)
            labels = model.transitions.pdfs[graph.transition_ids] + 1
            if (labels != graph.labels)[graph.labels > 0].any() and graph.transition_ids.any():
                raise ValueError("the graph was built for another model")
            if classes is not None:
                _check_ports(classes, graph)
        if (folder / LM_FILE).exists():
            lm = load_lm_table(folder / LM_FILE)
            # Entries that filled a slot come after the words that the n-grams know.
            if not len(language.lexicon.words) < len(lm.symbols) <= len(lexicon.words) + 1:
                raise ValueError("the language model was stored for another lexicon")
    return SearchSpace(language, graph, lm, classes, is_own)


def save_graph(graph: Graph, lexicon: Lexicon, folder: Path, is_own: bool = False) -> None:
    arrays = {"arcs": graph.arcs, "words": graph.words, "transition_ids": graph.transition_ids}
    fields = {"states": graph.num_states, "words": _fingerprint(lexicon), "is_own": is_own}
    GRAPH.write_arrays(folder / GRAPH_FILE, arrays, fields)


def load_graph(folder: Path, lexicon: Lexicon) -> tuple[Graph, bool]:
    """The graph, and whether it is a user's own."""
    arrays, fields = GRAPH.read_arrays(folder / GRAPH_FILE)
    with parsing(folder / GRAPH_FILE):
        graph = Graph(arrays["arcs"], arrays["words"], arrays["transition_ids"], fields["states"])
        count = graph.num_arcs
        shapes = graph.arcs.shape, graph.words.shape, graph.transition_ids.shape
        if shapes != ((count, 4), (count,), (count,)) or graph.arcs.dtype != np.int32:
            raise ValueError("its arrays do not fit together")
        if graph.num_states != graph.destinations.max() + 1 or graph.num_states > 2 * count:
            raise ValueError("its number of states does not fit its arcs")
        in_range = 0 <= graph.words.min() <= graph.words.max() <= len(lexicon.words)
        if fields["words"] != _fingerprint(lexicon) or not in_range:
            raise ValueError("the graph was built for another lexicon")
        return graph, fields.get("is_own", False)


def _fingerprint(lexicon: Lexicon) -> str:
    """A hash of its words. Ids are positions, so one word more would shift the graph's."""
    return hashlib.sha256(json.dumps(lexicon.words).encode()).hexdigest()


def _pack_classes(classes: WordClasses) -> tuple[Arrays, Fields]:
    arrays = {f"class.{i}": graph.arcs for i, graph in enumerate(classes.acceptors.values())}
    fields = {
        "terms": list(classes.language.terms.values()),
        "classes": list(classes.acceptors),
        "slots": classes.slots,
        "is_grammar": classes.is_grammar,
        "outlines": classes.outlines,
    }
    return arrays | (classes.ports._asdict() if classes.ports else {}), fields


def _unpack_classes(arrays: Arrays, fields: Fields, base: Language) -> WordClasses:
    terms = [
        Term(text, role, owner, tuple(Sound(tuple(phones), *rest) for phones, *rest in sounds))
        for text, role, owner, sounds in fields["terms"]
    ]
    language = ExtendedLanguage.of(base, terms)
    chances = language.table.pause_probabilities
    if any(t.role not in ROLES or not t.sounds for t in terms) or (abs(chances - 0.5) >= 0.5).any():
        raise ValueError("a word of its classes has no sound pronunciation")
    if not language.tokens.keys() >= {*fields["classes"], *fields["slots"]}:
        raise ValueError("it names a class that its words lack")
    acceptors = {
        name: _acceptor(arrays[f"class.{number}"], len(language.lexicon.words))
        for number, name in enumerate(fields["classes"])
    }
    ports = Ports(*(arrays[name] for name in Ports._fields)) if "slots" in arrays else None
    outlines = {
        name: [Step(int(a), int(b), str(kind), str(text), float(x)) for a, b, kind, text, x in rows]
        for name, rows in fields.get("outlines", {}).items()
    }
    slots = tuple(fields["slots"])
    return WordClasses(language, acceptors, slots, fields["is_grammar"], ports, outlines)


def _check_ports(classes: WordClasses, graph: Graph) -> None:
    if (ports := classes.ports) is None:
        if classes.slots:
            raise ValueError("the graph has no place for its slots")
        return
    columns = ports.outlets[:, 2], ports.inlets[:, 2], ports.inlets[:, 3]
    limits = graph.num_states - 1, graph.num_states - 1, len(classes.language.lexicon.words) + 1
    is_inside = all((each < limit).all() for each, limit in zip(columns, limits, strict=True))
    is_whole = len(ports.inlets) == len(ports.inlet_scores)
    if not (is_inside and is_whole and (ports.outlets >= 0).all() and (ports.inlets >= 0).all()):
        raise ValueError("its slots do not fit the graph")


def _acceptor(arcs: np.ndarray, num_words: int) -> Graph:
    sources, destinations, labels, _ = arcs.T
    states = int(destinations.max()) + 1
    is_inside = arcs[:, :2].min() >= 0 and sources.max() < states <= len(arcs) + 1
    has_words = ((labels == FINAL) | ((labels > 0) & (labels <= num_words))).all()
    if arcs.dtype != np.int32 or not (is_inside and has_words and (np.diff(sources) >= 0).all()):
        raise ValueError("the arcs of a class do not fit together")
    return Graph(arcs, labels.clip(min=0), np.zeros(len(arcs), np.int32), states)

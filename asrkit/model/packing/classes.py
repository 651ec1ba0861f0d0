"""The stored form of a model's word classes."""

import numpy as np

from asrkit.graph.classes.compiling import WordClasses
from asrkit.graph.classes.slots import Ports
from asrkit.graph.graph import FINAL, Graph
from asrkit.io.stored import Arrays, Fields
from asrkit.lang.language import Language
from asrkit.lang.terms import ROLES, ExtendedLanguage, Sound, Term


def pack_classes(classes: WordClasses) -> tuple[Arrays, Fields]:
    arrays = {f"class.{i}": graph.arcs for i, graph in enumerate(classes.acceptors.values())}
    fields = {
        "terms": list(classes.language.terms.values()),
        "classes": list(classes.acceptors),
        "slots": classes.slots,
        "is_grammar": classes.is_grammar,
    }
    return arrays | (classes.ports._asdict() if classes.ports else {}), fields


def unpack_classes(arrays: Arrays, fields: Fields, base: Language) -> WordClasses:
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
    return WordClasses(language, acceptors, tuple(fields["slots"]), fields["is_grammar"], ports)


def check_ports(classes: WordClasses, graph: Graph) -> None:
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

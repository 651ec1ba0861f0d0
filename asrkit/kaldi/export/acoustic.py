"""A file such as `final.mdl`. Transition ids and pdfs keep their numbers, which are Kaldi's."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from asrkit.devices import to_host
from asrkit.gmm.model import DiagonalGmm
from asrkit.hmm.prototype import DeclaredState
from asrkit.hmm.topology import Topology
from asrkit.hmm.transitions import TransitionModel
from asrkit.kaldi.export.tokens import Part, as_file, encode, integer_list

_NONE = -1  # the pdf class of a state that takes no frame, and the topology of phone 0


def encode_acoustic_model(transitions: TransitionModel, gmm: DiagonalGmm) -> bytes:
    return as_file([*_transition_model(transitions), *_mixtures(gmm)])


def _kaldi_states(topology: Topology) -> list[DeclaredState]:
    """With the exit. A phone that can begin in several states gets one before them, with no pdf."""
    entries = [(n, s.entry_probability) for n, s in enumerate(topology, 1) if s.entry_probability]
    states = [DeclaredState(None, tuple(entries))] if entries else []
    for state in topology:
        arcs = tuple((target + bool(entries), chance) for target, chance in state.transitions)
        states.append(DeclaredState(state.pdf_class, arcs))
    return [*states, DeclaredState(None, ())]


def format_topologies(topologies: Sequence[Topology]) -> str:
    """The file `topo`."""
    lines = ["<Topology>"]
    for states in dict.fromkeys(topologies[1:]):
        phones = " ".join(str(phone) for phone, own in enumerate(topologies) if own == states)
        lines += "<TopologyEntry>", "<ForPhones>", phones, "</ForPhones>"
        for number, (pdf_class, transitions) in enumerate(_kaldi_states(states)):
            parts = [] if pdf_class is None else [f"<PdfClass> {pdf_class}"]
            parts += (f"<Transition> {target} {chance}" for target, chance in transitions)
            lines.append(" ".join([f"<State> {number}", *parts, "</State>"]))
        lines.append("</TopologyEntry>")
    return "\n".join([*lines, "</Topology>\n"])


def _topologies(topologies: Sequence[Topology]) -> Iterator[Part]:
    entries = list(dict.fromkeys(topologies[1:]))
    yield encode("<Topology>", integer_list(range(1, len(topologies))))
    yield from (integer_list([_NONE, *map(entries.index, topologies[1:])]), len(entries))
    for states in map(_kaldi_states, entries):
        yield len(states)
        for pdf_class, transitions in states:
            yield from (_NONE if pdf_class is None else pdf_class, len(transitions))
            for target, chance in transitions:
                yield from (int(target), float(chance))
    yield "</Topology>"


def _transition_model(model: TransitionModel) -> Iterator[Part]:
    ids = model.first_ids[:-1]
    shifts = np.array([len(_kaldi_states(each)) - len(each) - 1 for each in model.topologies])
    states = model.hmm_states[ids] + shifts[model.phones[ids]]
    triples = np.column_stack([model.phones[ids], states, model.pdfs[ids]])
    yield encode("<TransitionModel>", *_topologies(model.topologies))
    yield encode("<Triples>", len(triples), *triples.ravel().tolist(), "</Triples>")
    yield encode("<LogProbs>", model.log_probabilities, "</LogProbs> </TransitionModel>")


def _mixtures(gmm: DiagonalGmm) -> Iterator[Part]:
    """Kaldi keeps natural parameters too, so no number is rounded again."""
    natural, weights = to_host(gmm.natural), to_host(gmm.weights)
    linear, quadratic = np.split(natural[:, 1:], 2, axis=1)
    yield encode("<DIMENSION>", gmm.dimension, "<NUMPDFS>", gmm.num_pdfs)
    for rows in (slice(*edges) for edges in pairwise(gmm.offsets.tolist())):
        yield encode("<DiagGMM> <GCONSTS>", natural[rows, 0], "<WEIGHTS>", weights[rows])
        yield encode("<MEANS_INVVARS>", linear[rows], "<INV_VARS>", -2 * quadratic[rows])
        yield "</DiagGMM>"

"""A monophone transition model by kaldi-hmm-gmm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.peers.process import libraries

# Each emitting state's pdf class, and its transitions as (destination, probability).
Topology = Sequence[tuple[int, Sequence[tuple[int, float]]]]


class TransitionTable(NamedTuple):
    """Columns for the transition ids from 1 on."""

    phones: np.ndarray
    hmm_states: np.ndarray
    pdfs: np.ndarray
    is_loop: np.ndarray
    is_exit: np.ndarray
    log_probabilities: np.ndarray


def monophone_transitions(
    topologies: Sequence[Topology], families: list[list[int]], counts: np.ndarray | None = None
) -> TransitionTable:
    """The phones of a family share their pdfs. `counts`, by transition id, update the model."""
    hmm_gmm = libraries().hmm_gmm
    topology = hmm_gmm.HmmTopology()
    topology.read(topology_text(topologies))
    classes = topology.get_phone_to_num_pdf_classes()
    tree = hmm_gmm.monophone_context_dependency_shared(families, classes)
    model = hmm_gmm.TransitionModel(tree, topology)
    if counts is not None:
        model.mle_update(counts, hmm_gmm.MleTransitionUpdateConfig())
    ids, states = range(1, model.num_transition_ids + 1), model.tuples
    return TransitionTable(
        np.array([model.transition_id_to_phone(each) for each in ids]),
        np.array([states[state - 1].__getstate__()[1] for state in model.id2state[1:]]),
        np.array([model.transition_id_to_pdf(each) for each in ids]),
        np.array([model.is_self_loop(each) for each in ids]),
        np.array([model.is_final(each) for each in ids]),
        np.array(model.log_probs[1:]),
    )


def topology_text(topologies: Sequence[Topology]) -> str:
    """Indexed by phone id."""
    entries = (_entry(phone, states) for phone, states in enumerate(topologies) if states)
    return f"<Topology> {' '.join(entries)} </Topology>"


def _entry(phone: int, states: Topology) -> str:
    text = f"<TopologyEntry> <ForPhones> {phone} </ForPhones>"
    for state, (pdf_class, transitions, *_) in enumerate(states):
        arcs = " ".join(f"<Transition> {to} {probability}" for to, probability in transitions)
        text += f" <State> {state} <PdfClass> {pdf_class} {arcs} </State>"
    return f"{text} <State> {len(states)} </State> </TopologyEntry>"

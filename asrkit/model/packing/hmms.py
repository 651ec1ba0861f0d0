"""The stored form of the topologies, the tree and the transitions."""

import numpy as np

from asrkit.hmm.topology import HmmState
from asrkit.hmm.transitions import TransitionModel
from asrkit.io.stored import Arrays, Fields
from asrkit.model.packing.packed import Packed
from asrkit.tree.tree import Tree


def pack_hmms(transitions: TransitionModel) -> Packed:
    tree, topologies = transitions.tree, list(dict.fromkeys(transitions.topologies))
    fields: Fields = {
        "tree": {"width": tree.width, "centre": tree.centre},
        "topologies": [list(map(_state_fields, states)) for states in topologies],
    }
    if tree.shares_variants:
        fields["tree"]["shares_variants"] = True
    arrays = {
        "hmm.topology_of_phone": np.array([topologies.index(t) for t in transitions.topologies]),
        "hmm.log_probabilities": transitions.log_probabilities,
        "tree.roots": tree.roots,
        "tree.nodes": tree.nodes,
        "tree.questions": tree.questions,
    }
    # Older releases would begin every phone in state 0. The other new fields are for training.
    has_entries = any(state.entry_probability for states in topologies for state in states)
    return Packed(fields, arrays, 3 if has_entries else 1)


def _state_fields(state: HmmState) -> Fields:
    defaults = HmmState._field_defaults
    return {name: value for name, value in state._asdict().items() if value != defaults.get(name)}


def _read_state(fields: Fields) -> HmmState:
    entry = float(fields.get("entry_probability", 0))
    if not 0 <= entry <= 1:
        raise ValueError("a state's entry probability is not between 0 and 1")
    transitions = tuple(map(tuple, fields["transitions"]))
    return HmmState(fields["pdf_class"], transitions, entry, bool(fields.get("is_fixed")))


def unpack_hmms(fields: Fields, arrays: Arrays) -> TransitionModel:
    topologies = [tuple(map(_read_state, states)) for states in fields["topologies"]]
    roots, nodes, questions = (arrays[f"tree.{name}"] for name in ("roots", "nodes", "questions"))
    tree = fields["tree"]
    return TransitionModel(
        [topologies[index] for index in arrays["hmm.topology_of_phone"]],
        Tree(
            tree["width"],
            tree["centre"],
            roots,
            nodes,
            questions,
            bool(tree.get("shares_variants")),
        ),
        arrays["hmm.log_probabilities"],
    )

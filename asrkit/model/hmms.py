"""The stored form of the topologies, the tree and the transitions."""

import numpy as np

from asrkit.hmm.topology import HmmState
from asrkit.hmm.transitions import TransitionModel
from asrkit.io.stored import Arrays, Fields
from asrkit.tree.tree import Tree

HMM_ARRAYS = "hmm.", "tree."  # the prefixes of their names


def pack_hmms(transitions: TransitionModel) -> tuple[Fields, Arrays]:
    tree, topologies = transitions.tree, list(dict.fromkeys(transitions.topologies))
    fields: Fields = {
        "tree": {
            "width": tree.width,
            "centre": tree.centre,
            "shares_variants": tree.shares_variants,
        },
        "topologies": [[state._asdict() for state in states] for states in topologies],
    }
    arrays = {
        "hmm.topology_of_phone": np.array([topologies.index(t) for t in transitions.topologies]),
        "hmm.log_probabilities": transitions.log_probabilities,
        "tree.roots": tree.roots,
        "tree.nodes": tree.nodes,
        "tree.questions": tree.questions,
    }
    return fields, arrays


def _read_state(fields: Fields) -> HmmState:
    entry = float(fields["entry_probability"])
    if not 0 <= entry <= 1:
        raise ValueError("a state's entry probability is not between 0 and 1")
    transitions = tuple(map(tuple, fields["transitions"]))
    return HmmState(fields["pdf_class"], transitions, entry, bool(fields["is_fixed"]))


def unpack_hmms(fields: Fields, arrays: Arrays) -> TransitionModel:
    topologies = [tuple(map(_read_state, states)) for states in fields["topologies"]]
    roots, nodes, questions = (arrays[f"tree.{name}"] for name in ("roots", "nodes", "questions"))
    own = fields["tree"]
    tree = Tree(own["width"], own["centre"], roots, nodes, questions, bool(own["shares_variants"]))
    of_phones = [topologies[index] for index in arrays["hmm.topology_of_phone"]]
    return TransitionModel(of_phones, tree, arrays["hmm.log_probabilities"])

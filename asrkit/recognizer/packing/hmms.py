"""The stored form of the topologies, the tree and the transitions."""

import numpy as np

from asrkit.hmm.topology import HmmState
from asrkit.hmm.transitions import TransitionModel
from asrkit.io.stored import Arrays, Fields
from asrkit.recognizer.packing.packed import Packed
from asrkit.tree.tree import Tree


def pack_hmms(transitions: TransitionModel) -> Packed:
    tree, topologies = transitions.tree, list(dict.fromkeys(transitions.topologies))
    fields = {
        "tree": {"width": tree.width, "centre": tree.centre},
        "topologies": [[state._asdict() for state in states] for states in topologies],
    }
    arrays = {
        "hmm.topology_of_phone": np.array([topologies.index(t) for t in transitions.topologies]),
        "hmm.log_probabilities": transitions.log_probabilities,
        "tree.roots": tree.roots,
        "tree.nodes": tree.nodes,
        "tree.questions": tree.questions,
    }
    return Packed(fields, arrays)


def unpack_hmms(fields: Fields, arrays: Arrays) -> TransitionModel:
    topologies = [
        tuple(HmmState(s["pdf_class"], tuple(map(tuple, s["transitions"]))) for s in states)
        for states in fields["topologies"]
    ]
    parts = (arrays[f"tree.{name}"] for name in ("roots", "nodes", "questions"))
    return TransitionModel(
        [topologies[index] for index in arrays["hmm.topology_of_phone"]],
        Tree(fields["tree"]["width"], fields["tree"]["centre"], *parts),
        arrays["hmm.log_probabilities"],
    )

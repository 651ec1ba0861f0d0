"""Bringing the fields of a model's files from any older version of their format to the latest.

Versions that only added a choice, such as another kind of features, need nothing here.
"""

from asrkit.io.stored import Fields


def upgrade_model(fields: Fields, version: int) -> Fields:
    if version >= 6:
        return fields
    # Up to version 5, a key was left out where it had its usual value.
    kind = next((kind for kind in ("network", "sgmm") if kind in fields), "gmm")
    usual = {"kind": kind, "warps": [], "is_trained_adaptively": fields["fmllr"] is not None}
    state = {"entry_probability": 0.0, "is_fixed": False}
    topologies = [[state | each for each in states] for states in fields["topologies"]]
    tree = {"shares_variants": False} | fields["tree"]
    return usual | fields | {"topologies": topologies, "tree": tree}


def upgrade_lexicon(fields: Fields, version: int) -> Fields:
    return fields if version >= 2 else fields | {"pause_probabilities": None}

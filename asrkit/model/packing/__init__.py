"""A model's trained parts as plain fields and arrays, and back.

The names here are a stored format: see docs/formats.md before changing one.
"""

import torch

from asrkit.io.stored import Arrays, Fields
from asrkit.lang.language import Language
from asrkit.model.model import Model
from asrkit.model.packing.adaptation import pack_adaptation, unpack_adaptation
from asrkit.model.packing.front_end import pack_front_end, unpack_front_end
from asrkit.model.packing.gmm import pack_gmm, unpack_gmm
from asrkit.model.packing.hmms import pack_hmms, unpack_hmms
from asrkit.model.packing.network import pack_network, unpack_network
from asrkit.model.packing.packed import Packed
from asrkit.model.packing.sgmm import pack_subspace, unpack_subspace


def pack(model: Model) -> Packed:
    """All but the language, the graph and the search settings."""
    return Packed.joined(
        pack_gmm("gmm", model.acoustic),
        pack_front_end(model.front_end),
        Packed({"self_loop_scale": model.loop_scale}, {}),
        pack_adaptation(model.adaptation),
        pack_hmms(model.transitions),
        pack_subspace(model.subspace),
        pack_network(model.network),
    )


def unpack(fields: Fields, arrays: Arrays, language: Language, device: torch.device) -> Model:
    """Raises ValueError or LookupError if the parts are missing or do not fit together."""
    front_end, transitions = unpack_front_end(fields, arrays), unpack_hmms(fields, arrays)
    if len(transitions.topologies) != language.phones.size:
        raise ValueError("the HMMs do not fit the lexicon's phones")
    gmm = unpack_gmm("gmm", fields, arrays, transitions.num_pdfs, front_end.dimension).to(device)
    adaptation, loop_scale = unpack_adaptation(fields, arrays, gmm), fields["self_loop_scale"]
    last = unpack_subspace(fields, arrays, gmm), unpack_network(fields, arrays, front_end, gmm)
    return Model(front_end.to(device), language, transitions, loop_scale, gmm, adaptation, *last)

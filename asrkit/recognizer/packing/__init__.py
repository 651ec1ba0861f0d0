"""A model's trained parts as plain fields and arrays, and back.

The names here are a stored format: see docs/formats.md before changing one.
"""

import torch

from asrkit.gmm.model import DiagonalGmm
from asrkit.io.stored import Arrays, Fields
from asrkit.lang.language import Language
from asrkit.recognizer.model import Adaptation, Model
from asrkit.recognizer.packing.front_end import pack_front_end, unpack_front_end
from asrkit.recognizer.packing.gmm import pack_gmm, unpack_gmm
from asrkit.recognizer.packing.hmms import pack_hmms, unpack_hmms
from asrkit.recognizer.packing.packed import Packed
from asrkit.transforms.fmllr import FmllrOptions


def pack(model: Model) -> Packed:
    """All but the language, the graph and the search settings."""
    fields = {
        "self_loop_scale": model.loop_scale,
        "fmllr": model.adaptation and model.adaptation.options._asdict(),
    }
    parts = [pack_gmm("gmm", model.acoustic), pack_front_end(model.front_end)]
    if model.adaptation is not None:
        parts.append(pack_gmm("unadapted_gmm", model.adaptation.unadapted))
    return Packed.joined(*parts, Packed(fields, {}), pack_hmms(model.transitions))


def unpack(fields: Fields, arrays: Arrays, language: Language, device: torch.device) -> Model:
    """Raises ValueError or LookupError if the parts are missing or do not fit together."""
    front_end, transitions = (
        unpack_front_end(fields, arrays).to(device),
        unpack_hmms(fields, arrays),
    )
    if len(transitions.topologies) != language.phones.size:
        raise ValueError("the HMMs do not fit the lexicon's phones")

    def gmm(name: str) -> DiagonalGmm:
        return unpack_gmm(name, fields, arrays, transitions.num_pdfs, front_end.dimension).to(
            device
        )

    adaptation = None
    if fields["fmllr"] is not None:
        adaptation = Adaptation(gmm("unadapted_gmm"), FmllrOptions(**fields["fmllr"]))
    elif "unadapted_gmm.natural" in arrays:
        raise ValueError("the parameters are speaker-adapted, and the model is not")
    return Model(
        front_end, language, transitions, fields["self_loop_scale"], gmm("gmm"), adaptation
    )

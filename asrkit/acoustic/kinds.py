"""The table of the kinds of acoustic model."""

from asrkit.acoustic.chain import ChainSystem
from asrkit.acoustic.encoder import EncoderSystem
from asrkit.acoustic.gmm import GmmSystem
from asrkit.acoustic.interface import AcousticModel
from asrkit.acoustic.network import NetworkSystem
from asrkit.acoustic.sgmm import SgmmSystem
from asrkit.io.stored import Arrays, Fields

KINDS: dict[str, type[AcousticModel]] = {
    system.kind: system
    for system in (GmmSystem, SgmmSystem, NetworkSystem, EncoderSystem, ChainSystem)
}


def unpack_acoustic_model(fields: Fields, arrays: Arrays, num_pdfs: int) -> AcousticModel:
    """Raises ValueError or LookupError if the parts are missing or do not fit together."""
    if fields["kind"] not in KINDS:
        raise ValueError(f"a {fields['kind']} model may need a newer asrkit")
    model = KINDS[fields["kind"]].from_stored(fields, arrays, num_pdfs)
    if unused := arrays.keys() - model.to_stored()[1].keys():
        raise ValueError(f"the parameters have {min(unused)}, which is no part of this model")
    return model

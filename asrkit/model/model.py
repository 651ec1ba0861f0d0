"""A trained model: an acoustic model, its lexicon, and the HMMs between the two."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from asrkit.acoustic.interface import AcousticModel
from asrkit.acoustic.kinds import unpack_acoustic_model
from asrkit.features.extractor import FeatureExtractor
from asrkit.hmm.transitions import TransitionModel
from asrkit.io.stored import Arrays, Fields
from asrkit.lang.language import Language
from asrkit.model.hmms import HMM_ARRAYS, pack_hmms, unpack_hmms

_ALIGNER = "aligner."


@dataclass(frozen=True)
class Model:
    """All that training gives. It can align, and with a `SearchSpace` it can decode."""

    acoustic: AcousticModel
    language: Language
    transitions: TransitionModel
    loop_scale: float  # on the transitions' scores for staying in a state and leaving it
    aligner: "Model | None" = None  # of the same phones, if this one's times are too coarse

    @property
    def edge_model(self) -> "Model | None":
        """Its aligner, with its present words."""
        return self.aligner and replace(self.aligner, language=self.language)

    @property
    def device(self) -> torch.device:
        return self.acoustic.device

    @property
    def extractor(self) -> FeatureExtractor:
        """What computes the acoustic model's inputs."""
        return self.acoustic.front_end.extractor

    @property
    def silence_pdfs(self) -> np.ndarray:
        return self.transitions.pdfs_of_phones(self.language.phones.is_silence)

    @property
    def pause_pdfs(self) -> np.ndarray:
        """The pdfs of the one silence phone that may stand between words."""
        phones = self.language.phones
        return self.transitions.pdfs_of_phones(np.arange(phones.size) == phones.optional_silence)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickled as it is stored, since compiled code holds addresses of its tensors."""
        return unpack_model, (*pack_model(self), self.language, self.device)


def pack_model(model: Model) -> tuple[Fields, Arrays]:
    """The fields and arrays of all but the language."""
    fields, arrays = model.acoustic.to_stored()
    hmm_fields, hmm_arrays = pack_hmms(model.transitions)
    if model.aligner is not None:
        fields["aligner"], own = pack_model(model.aligner)
        arrays |= {_ALIGNER + name: values for name, values in own.items()}
    return {**fields, "self_loop_scale": model.loop_scale, **hmm_fields}, arrays | hmm_arrays


def unpack_model(fields: Fields, arrays: Arrays, language: Language, device: torch.device) -> Model:
    """Raises ValueError or LookupError if the parts are missing or do not fit together."""
    transitions = unpack_hmms(fields, arrays)
    if len(transitions.topologies) != language.phones.size:
        raise ValueError("the HMMs do not fit the lexicon's phones")
    own = {name: values for name, values in arrays.items() if not name.startswith(HMM_ARRAYS)}
    aligner = None
    if "aligner" in fields:
        parts = {x.removeprefix(_ALIGNER): own.pop(x) for x in arrays if x.startswith(_ALIGNER)}
        aligner = unpack_model(fields["aligner"], parts, language, device)
    acoustic = unpack_acoustic_model(fields, own, transitions.num_pdfs)
    return Model(acoustic.to(device), language, transitions, fields["self_loop_scale"], aligner)

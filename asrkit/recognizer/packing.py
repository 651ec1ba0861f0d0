"""A model's trained parts as plain fields and arrays, and back.

The names here are a stored format: see docs/formats.md before changing one.
"""

import numpy as np
import torch

from asrkit.devices import to_host
from asrkit.errors import AsrkitError
from asrkit.features.affine import Affine
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.model import DiagonalGmm
from asrkit.hmm.topology import HmmState
from asrkit.hmm.transitions import TransitionModel
from asrkit.io.stored import Arrays, Fields
from asrkit.lang.language import Language
from asrkit.recognizer.model import Adaptation, Model
from asrkit.transforms.fmllr import FmllrOptions
from asrkit.tree.tree import Tree

_CONTEXTS: dict[str, type[Deltas | Splice]] = {"deltas": Deltas, "splice": Splice}


def pack(model: Model) -> tuple[Fields, Arrays]:
    """All but the language, the graph and the search settings."""
    front_end, transitions, tree = model.front_end, model.transitions, model.transitions.tree
    topologies = list(dict.fromkeys(transitions.topologies))
    fields = {
        "acoustic_model": "diagonal_gmm",
        "features": front_end.extractor.config.stored(),
        "context": _context_fields(front_end.context),
        "tree": {"width": tree.width, "centre": tree.centre},
        "self_loop_scale": model.loop_scale,
        "fmllr": model.adaptation and model.adaptation.options._asdict(),
        "topologies": [[state._asdict() for state in states] for states in topologies],
    }
    arrays = {
        "hmm.topology_of_phone": np.array([topologies.index(t) for t in transitions.topologies]),
        "hmm.log_probabilities": transitions.log_probabilities,
        "tree.roots": tree.roots,
        "tree.nodes": tree.nodes,
        "tree.questions": tree.questions,
        **_gmm_arrays("gmm", model.acoustic),
    }
    if front_end.transform is not None:
        arrays["front_end.transform"] = to_host(front_end.transform.matrix)
    if model.adaptation is not None:
        arrays |= _gmm_arrays("unadapted_gmm", model.adaptation.unadapted)
    return fields, arrays


def unpack(fields: Fields, arrays: Arrays, language: Language, device: torch.device) -> Model:
    """Raises ValueError or LookupError if the parts are missing or do not fit together."""
    if fields["acoustic_model"] != "diagonal_gmm":
        raise ValueError(f"a {fields['acoustic_model']} model may need a newer asrkit")
    front_end, transitions = _front_end(fields, arrays).to(device), _transitions(fields, arrays)
    if len(transitions.topologies) != language.phones.size:
        raise ValueError("the HMMs do not fit the lexicon's phones")

    def gmm(name: str) -> DiagonalGmm:
        natural, weights, sizes = (arrays[f"{name}.{k}"] for k in ("natural", "weights", "sizes"))
        fits = len(sizes) == transitions.num_pdfs and sizes.min() > 0 and np.isfinite(natural).all()
        if not fits or natural.shape != (sizes.sum(), 1 + 2 * front_end.dimension):
            raise ValueError(f"{name} does not fit the tree and the front end")
        return DiagonalGmm(torch.tensor(natural), torch.tensor(weights), sizes).to(device)

    adaptation = None
    if fields["fmllr"] is not None:
        adaptation = Adaptation(gmm("unadapted_gmm"), FmllrOptions(**fields["fmllr"]))
    elif "unadapted_gmm.natural" in arrays:
        raise ValueError("the parameters are speaker-adapted, and the model is not")
    return Model(
        front_end, language, transitions, fields["self_loop_scale"], gmm("gmm"), adaptation
    )


def _gmm_arrays(name: str, gmm: DiagonalGmm) -> Arrays:
    return {
        f"{name}.natural": to_host(gmm.natural),
        f"{name}.weights": to_host(gmm.weights),
        f"{name}.sizes": gmm.sizes,
    }


def _context_fields(context: Deltas | Splice) -> Fields:
    if isinstance(context, Deltas):
        return {"kind": "deltas", "order": context.order, "window": context.window}
    return {"kind": "splice", "left": context.left, "right": context.right}


def _front_end(fields: Fields, arrays: Arrays) -> FrontEnd:
    settings = dict(fields["context"])
    context = _CONTEXTS[settings.pop("kind")](**settings)
    try:
        front_end = FrontEnd(FeatureExtractor(FeatureConfig(**fields["features"])), context)
    except AsrkitError as error:
        raise ValueError(str(error).rstrip(".")) from error
    if (matrix := arrays.get("front_end.transform")) is None:
        return front_end
    if matrix.shape[1] != front_end.dimension + 1:
        raise ValueError("the transform does not fit the features")
    return front_end.then(Affine(matrix))


def _transitions(fields: Fields, arrays: Arrays) -> TransitionModel:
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

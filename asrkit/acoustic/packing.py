"""The stored form of the parts that acoustic models share: front ends and GMMs.

The names here are a stored format: see docs/formats.md before changing one. Unpacking raises
ValueError or LookupError if a part is missing or does not fit.
"""

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_host
from asrkit.errors import AsrkitError
from asrkit.features.affine import Affine
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.features.network.registry import ModuleUnavailable
from asrkit.gmm.full import FullGmm
from asrkit.gmm.model import DiagonalGmm, Gmm
from asrkit.io.stored import Arrays, Fields

_CONTEXTS: dict[str, type[Deltas | Splice]] = {"deltas": Deltas, "splice": Splice}
_NODES = "front_end.nodes."


def pack_front_end(front_end: FrontEnd) -> tuple[Fields, Arrays]:
    extractor, context = front_end.extractor, front_end.context
    arrays = {_NODES + name: array for name, array in extractor.weights().items()}
    for name, affine in ("transform", front_end.transform), ("rejected", front_end.rejected):
        if affine is not None:
            arrays[f"front_end.{name}"] = to_host(affine.matrix)
    fields: Fields = {"features": extractor.config.stored(), "warps": list(extractor.warps)}
    if isinstance(context, Deltas):
        fields["context"] = {"kind": "deltas", "order": context.order, "window": context.window}
    else:
        fields["context"] = {"kind": "splice", "left": context.left, "right": context.right}
    return fields, arrays


def unpack_front_end(fields: Fields, arrays: Arrays) -> FrontEnd:
    settings = dict(fields["context"])
    context = _CONTEXTS[settings.pop("kind")](**settings)
    weights = {key.removeprefix(_NODES): arrays[key] for key in arrays if key.startswith(_NODES)}
    try:
        # Stored once more, so that no file or folder that an edited model names is ever opened.
        config = FeatureConfig(**FeatureConfig(**fields["features"]).stored())
        front_end = FrontEnd(FeatureExtractor(config, fields["warps"], weights), context)
    except ModuleUnavailable:
        raise
    except AsrkitError as error:
        raise ValueError(str(error).rstrip(".")) from error
    if (matrix := arrays.get("front_end.transform")) is None:
        return front_end
    rejected = arrays.get("front_end.rejected", matrix[:0])
    if not matrix.shape[1] == rejected.shape[1] == front_end.dimension + 1:
        raise ValueError("the transform does not fit the features")
    return front_end.projected_by(Affine(np.vstack([matrix, rejected])), len(matrix))


def pack_gmm(name: str, gmm: Gmm) -> Arrays:
    parts = ("weights", "means", "factors") if isinstance(gmm, FullGmm) else ("natural", "weights")
    arrays = {f"{name}.{part}": to_host(gmm.get_buffer(part)) for part in parts}
    return arrays | {f"{name}.sizes": gmm.sizes}


def unpack_gmm(name: str, arrays: Arrays, pdfs: int, dimension: int) -> Gmm:
    sizes = arrays[f"{name}.sizes"]

    def part(key: str, *shape: int) -> Tensor:
        values = arrays[f"{name}.{key}"]
        fits = len(sizes) == pdfs and sizes.min() > 0 and np.isfinite(values).all()
        if not fits or values.shape != (sizes.sum(), *shape):
            raise ValueError(f"{name} does not fit the tree and the front end")
        return torch.tensor(values, dtype=torch.float32)

    if f"{name}.factors" not in arrays:
        return DiagonalGmm(part("natural", 1 + 2 * dimension), part("weights"), sizes)
    factors = part("factors", dimension, dimension)
    gmm = FullGmm(part("weights"), part("means", dimension), factors, sizes)
    if factors.triu(1).any() or not (gmm.peaks.isfinite().all() and gmm.variances.isfinite().all()):
        raise ValueError(f"{name} has a weight or a covariance that no Gaussian can have")
    return gmm

"""The stored form of a GMM."""

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_host
from asrkit.gmm.full import FullGmm
from asrkit.gmm.model import DiagonalGmm, Gmm
from asrkit.io.stored import Arrays, Fields
from asrkit.model.packing.packed import Packed

_DIAGONAL, _FULL = "diagonal_gmm", "full_gmm"
_FULL_PARTS = ("weights", "means", "factors")


def pack_gmm(name: str, gmm: Gmm) -> Packed:
    is_full = isinstance(gmm, FullGmm)
    parts = _FULL_PARTS if is_full else ("natural", "weights")
    arrays = {f"{name}.{part}": to_host(gmm.get_buffer(part)) for part in parts}
    fields = {"acoustic_model": _FULL if is_full else _DIAGONAL} if name == "gmm" else {}
    return Packed(fields, arrays | {f"{name}.sizes": gmm.sizes}, version=3 if is_full else 1)


def unpack_gmm(name: str, fields: Fields, arrays: Arrays, pdfs: int, dimension: int) -> Gmm:
    if fields["acoustic_model"] not in (_DIAGONAL, _FULL):
        raise ValueError(f"a {fields['acoustic_model']} model may need a newer asrkit")
    sizes = arrays[f"{name}.sizes"]

    def part(key: str, *shape: int) -> Tensor:
        values = arrays[f"{name}.{key}"]
        fits = len(sizes) == pdfs and sizes.min() > 0 and np.isfinite(values).all()
        if not fits or values.shape != (sizes.sum(), *shape):
            raise ValueError(f"{name} does not fit the tree and the front end")
        return torch.tensor(values)

    # The field describes the main model. One beside it may be of the other kind.
    is_full = fields["acoustic_model"] == _FULL if name == "gmm" else f"{name}.factors" in arrays
    if not is_full:
        return DiagonalGmm(part("natural", 1 + 2 * dimension), part("weights"), sizes)
    factors = part("factors", dimension, dimension)
    gmm = FullGmm(part("weights"), part("means", dimension), factors, sizes)
    if factors.triu(1).any() or not (gmm.peaks.isfinite().all() and gmm.variances.isfinite().all()):
        raise ValueError(f"{name} has a weight or a covariance that no Gaussian can have")
    return gmm

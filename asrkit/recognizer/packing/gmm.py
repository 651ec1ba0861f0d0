"""The stored form of a GMM."""

import numpy as np
import torch

from asrkit.devices import to_host
from asrkit.gmm.model import DiagonalGmm, Gmm
from asrkit.io.stored import Arrays, Fields
from asrkit.recognizer.packing.packed import Packed


def pack_gmm(name: str, gmm: Gmm) -> Packed:
    arrays = {
        f"{name}.natural": to_host(gmm.natural),
        f"{name}.weights": to_host(gmm.weights),
        f"{name}.sizes": gmm.sizes,
    }
    return Packed({"acoustic_model": "diagonal_gmm"} if name == "gmm" else {}, arrays)


def unpack_gmm(name: str, fields: Fields, arrays: Arrays, pdfs: int, dimension: int) -> Gmm:
    if fields["acoustic_model"] != "diagonal_gmm":
        raise ValueError(f"a {fields['acoustic_model']} model may need a newer asrkit")
    natural, weights, sizes = (arrays[f"{name}.{k}"] for k in ("natural", "weights", "sizes"))
    fits = len(sizes) == pdfs and sizes.min() > 0 and np.isfinite(natural).all()
    if not fits or natural.shape != (sizes.sum(), 1 + 2 * dimension):
        raise ValueError(f"{name} does not fit the tree and the front end")
    return DiagonalGmm(torch.tensor(natural), torch.tensor(weights), sizes)

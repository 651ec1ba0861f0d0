"""Choosing the precision in which a CPU scores frames."""

from asrkit.gmm.model import DiagonalGmm, Gmm
from asrkit.kernels.simd import has_bfloat16

# In log-likelihood. Features far from zero, such as filter banks without normalisation, exceed it.
_MAX_BFLOAT16_ERROR = 0.25


def in_precision(gmm: Gmm, precision: str) -> Gmm:
    if not isinstance(gmm, DiagonalGmm):
        return gmm
    if precision == "auto":
        pays = gmm.device.type == "cpu" and has_bfloat16()
        return gmm.in_bfloat16() if pays and gmm.bfloat16_error() < _MAX_BFLOAT16_ERROR else gmm
    return gmm.in_bfloat16() if precision == "bfloat16" else gmm

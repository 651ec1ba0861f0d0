"""A user's own matrices, which are linear or affine by their number of columns, as in Kaldi."""

import numpy as np

from asrkit.errors import require


def split_transform(matrix: np.ndarray, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """A and b of y = A x + b, for an x of that dimension."""
    require(
        matrix.shape[1] - inputs in (0, 1),
        f"the transform has {matrix.shape[1]} columns, and what it is applied to has the dimension "
        f"{inputs}. Give one with as many columns, or with one more for an offset.",
    )
    return matrix[:, :inputs], matrix[:, inputs:].sum(1)


def transformed(matrix: np.ndarray, features: np.ndarray) -> np.ndarray:
    """[frames, inputs] -> [frames, outputs]."""
    linear, offset = split_transform(matrix, features.shape[1])
    return (features @ linear.T + offset).astype(features.dtype)


def composed(outer: np.ndarray, inner: np.ndarray, is_inner_affine: bool) -> np.ndarray:
    """The transform that applies `inner`, and then `outer`. It is affine if either is."""
    linear, offset = split_transform(outer, len(inner))
    product = linear @ inner
    if is_inner_affine:
        product[:, -1] += offset
    elif outer.shape[1] > len(inner):
        product = np.column_stack([product, offset])
    return product

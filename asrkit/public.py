"""What the classes of `asrkit.modules` share: their public names, and checks of their arguments."""

from collections.abc import Callable
from numbers import Integral
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from asrkit.errors import AsrkitError, require

Class = TypeVar("Class", bound=type)


def public_as(name: str) -> Callable[[Class], Class]:
    """Have reprs, pickles and errors call a class `asrkit.modules.<name>`."""

    def rename(cls: Class) -> Class:
        cls.__module__ = "asrkit.modules"
        cls.__name__ = cls.__qualname__ = name
        return cls

    return rename


def described(value: object) -> str:
    """A wrong argument, for a message: "torch.int16 of shape [2, 3]" or "a list"."""
    if isinstance(value, Tensor):
        return f"{value.dtype} of shape {list(value.shape)}"
    return "a numpy array" if isinstance(value, np.ndarray) else f"a {type(value).__name__}"


def check_counts(least: int, **counts: object) -> None:
    """Refuse any of the named arguments that is not a whole number of at least `least`."""
    for name, count in counts.items():
        require(
            isinstance(count, Integral) and int(count) >= least,
            f"{name} is {count!r}, but must be a whole number, {least} or more.",
        )


def checked_input(name: str, values: object, *shape: int | str, like: Tensor | None) -> Tensor:
    """A module's input, in the dtype of `like`, which is one of the module's own tensors.

    In `shape` a name stands for any size, and a leading "..." for any number of dimensions.
    """
    if not (isinstance(values, Tensor) and values.is_floating_point() and _fits(values, shape)):
        expected = f"a tensor of floats [{', '.join(map(str, shape))}]"
        raise AsrkitError(f"{name} must be {expected}, not {described(values)}.")
    if like is None:
        return values
    require(
        values.device == like.device,
        f"the module is on {like.device}, and its {name} on {values.device}. Move one with .to().",
    )
    return values.to(like.dtype)


def check_precision(dtype: torch.dtype) -> None:
    """Refuse 16 bits, which can hold neither a power spectrum nor a Gaussian's score."""
    require(
        dtype in (torch.float32, torch.float64),
        f"this module cannot compute in {dtype}. Call .float() on it; autocast may stay on.",
    )


def _fits(values: Tensor, shape: tuple[int | str, ...]) -> bool:
    sizes = values.shape
    if shape[0] == "...":
        shape, sizes = shape[1:], sizes[1 - len(shape) :]
    pairs = zip(shape, sizes, strict=False)
    return len(sizes) == len(shape) and all(isinstance(a, str) or a == b for a, b in pairs)

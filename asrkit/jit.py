"""The one way that loops are compiled.

Numba's cache notices a change only in a kernel's own file, so kernels that call each other must
share a file.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (`_nrt`) can go: it is the main cost of passing
# arrays from one kernel to another.
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. The function fills arrays that it is given."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def vector_kernel(function: Function) -> Function:
    """A kernel whose values are all finite, which lets the compiler use SIMD freely."""
    return cast(Function, numba.njit(fastmath=True, **_OPTIONS)(function))


def inline_kernel(function: Function) -> Function:
    """A step of an innermost loop, too large for the compiler to inline unasked."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def brief_kernel(function: Function) -> Function:
    """A kernel so quick that handing the GIL to another thread and back would take longer."""
    options: dict[str, Any] = {**_OPTIONS, "nogil": False}
    return cast(Function, numba.njit(**options)(function))

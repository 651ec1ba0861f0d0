"""The one way that loops are compiled."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import ccallback, sigutils
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (`_nrt`) can go: it is the main cost of passing
# arrays from one kernel to another.
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. The function fills arrays that it is given."""
    return _compiled(function)


def vector_kernel(function: Function) -> Function:
    """A kernel whose values are all finite, which lets the compiler use SIMD freely."""
    return _compiled(function, fastmath=True)


def inline_kernel(function: Function) -> Function:
    """A step of an innermost loop, too large for the compiler to inline unasked."""
    return _compiled(function, inline="always")


def leaf_kernel(function: Function) -> Function:
    """Always inlined too, but at a later stage, which compiles faster."""
    return _compiled(function, forceinline=True)


def brief_kernel(function: Function) -> Function:
    """A kernel so quick that handing the GIL to another thread and back would take longer."""
    return _compiled(function, nogil=False)


def by_class(kernels: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """For kernels to call: the one for the class of its first argument, which is a named tuple."""

    def call(first: Any, *rest: Any) -> Any:
        return kernels[type(first)](first, *rest)

    options: Any = {"_nrt": False, "forceinline": True}

    @overload(call, strict=False, jit_options=options)
    def choose(first: Any, *rest: Any) -> Callable[..., Any]:
        chosen = kernels[first.instance_class]
        return lambda first, *rest: chosen(first, *rest)

    return call


@cache
def c_function(function: Callable[..., Any], signature: str) -> Any:
    """`numba.cfunc`, cached as kernels are. Other compiled code calls it by its `address`."""
    compiled = ccallback.CFunc(function, sigutils.normalize_signature(signature), {}, {})
    compiled.enable_caching()
    _stamp(compiled, function.__module__)
    compiled.compile()
    return compiled


def _compiled(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**{**_OPTIONS, **options})(function)
    _stamp(dispatcher, function.__module__)
    return cast(Function, dispatcher)


def _stamp(compiled: Any, module: str) -> None:
    """Numba notices a change only in a kernel's own file, not in those of the kernels it calls.

    Nor does it notice that the host's own processor is asked for by name, which narrows the lanes.
    """
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        target = [getattr(numba.config, key) for key in ("CPU_NAME", "CPU_FEATURES")]
        index._source_stamp = index._source_stamp, _imported_kernels(module), target


@cache
def _imported_kernels(module: str) -> str:
    """A digest of the files whose compiled code `module` imports, directly or not."""
    digest = hashlib.sha256()
    for name in sorted({_home(value) for value in vars(sys.modules[module]).values()} - {module}):
        if (
            name.startswith("asrkit.")
            and (source := Path(sys.modules[name].__file__ or "")).exists()
        ):
            digest.update(source.read_bytes() + _imported_kernels(name).encode())
    return digest.hexdigest()


def _home(value: object) -> str:
    """The module that a kernel, an intrinsic or a module of them comes from."""
    if isinstance(value, ModuleType):
        return value.__name__
    is_compiled = type(value).__module__.startswith("numba.")
    return getattr(value, "__module__", "") if is_compiled else ""

"""The one way that loops are compiled."""

import hashlib
import logging
import pickle
import sys
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, ccallback, event, sigutils
from numba.extending import overload

logger = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (`_nrt`) can go: it is the main cost of passing
# arrays from one kernel to another.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_CHECKSUM_MARK = b"\nasrkit crc32 "
_PROGRESS_SECONDS = 5.0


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
    _enable_caching(compiled, function)
    compiled.compile()
    return compiled


def _compiled(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**{**_OPTIONS, **options})(function)
    _enable_caching(dispatcher, function)
    return cast(Function, dispatcher)


def _enable_caching(compiled: Any, function: Callable[..., Any]) -> None:
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # numba found no folder that it can write to
        _progress.is_kept = False


class _Cache(caching.FunctionCache):
    """A kernel's machine code on disk. No fault of it is an error: it only costs compiling."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba notices a change only in a kernel's own file, not in those of the kernels it calls.
        # Nor that the host's own processor is asked for by name, which narrows the lanes.
        target = [getattr(numba.config, key) for key in ("CPU_NAME", "CPU_FEATURES")]
        stamp = self._cache_file._source_stamp, _imported_kernels(function.__module__), target
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            # The index is written first, and may now name a file that holds older code.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


class _CacheFiles(caching.IndexDataCacheFile):
    """Damaged files count as missing. Code has a checksum, as running it damaged would crash."""

    def _dump(self, obj: Any) -> bytes:
        content: bytes = super()._dump(obj)
        return content + _CHECKSUM_MARK + b"%08x" % zlib.crc32(content)  # which pickle passes over

    def _load_index(self) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            return super()._load_index()
        return {}

    def _load_data(self, name: str) -> Any:
        with suppress(Exception):
            content, mark, stored = (
                Path(self._data_path(name)).read_bytes().partition(_CHECKSUM_MARK)
            )
            if not mark or int(stored, 16) == zlib.crc32(content):
                return pickle.loads(content)
        return None


class _Progress(event.Listener):
    """Says that kernels are being compiled, and every few seconds how far that has got."""

    def __init__(self) -> None:
        self.is_kept = True
        self._done = 0
        self._last_said: float | None = None

    def on_start(self, event: Any) -> None:
        self._report(event, 0)

    def on_end(self, event: Any) -> None:
        self._report(event, 1)

    def _report(self, event: Any, finished: int) -> None:
        module, now = event.data["dispatcher"].py_func.__module__ or "", time.monotonic()
        if not module.startswith("asrkit."):
            return
        self._done += finished
        if self._last_said is None:
            logger.info(
                "compiling kernels for this machine, which can take a minute. %s",
                "Later runs reuse them."
                if self.is_kept
                else "To keep them for later runs, set NUMBA_CACHE_DIR to a writable folder.",
            )
        elif now - self._last_said >= _PROGRESS_SECONDS:
            logger.info("compiling kernels: %d done, now in %s", self._done, module)
        else:
            return
        self._last_said = now


_progress = _Progress()
event.register("numba:compile", _progress)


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

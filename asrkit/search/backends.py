"""Choosing an engine by name."""

from asrkit.errors import AsrkitError
from asrkit.search.engine import Engine
from asrkit.search.native import NativeEngine


def find_engine(backend: str) -> Engine:
    if backend not in ("auto", "native"):
        raise AsrkitError(f'search.backend is "{backend}". Choose auto or native.')
    return NativeEngine()

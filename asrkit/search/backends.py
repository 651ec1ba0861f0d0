"""Choosing an engine by name."""

import logging
from functools import cache

import torch

from asrkit.errors import require
from asrkit.installation import has_k2, k2_install_command, load_k2
from asrkit.search.config import TREE, SearchConfig
from asrkit.search.engine import Engine
from asrkit.search.k2_engine import K2Engine
from asrkit.search.native import NativeEngine
from asrkit.search.tensor.engine import TensorEngine

logger = logging.getLogger(__name__)

BACKENDS = ("auto", "native", "tensor", "k2", TREE)


def choose_backend(backend: str, device: torch.device) -> str:
    """`auto` is k2 on a GPU. On the CPU, k2 takes one utterance at a time and is much slower."""
    require(
        backend in BACKENDS, f'search.backend is "{backend}". Choose from {", ".join(BACKENDS)}.'
    )
    on_gpu = device.type == "cuda"
    if backend == "k2":
        load_k2()
        require(
            has_k2(cuda=on_gpu),
            f"this k2 was built without CUDA. Install one with it:\n{k2_install_command()}",
        )
    if backend != "auto":
        return backend
    if on_gpu and not has_k2(cuda=True):
        _warn_of_native_search()
    return "k2" if on_gpu and has_k2(cuda=True) else "native"


def find_engine(config: SearchConfig, device: torch.device) -> Engine:
    backend = choose_backend(config.backend, device)
    if backend == "tensor":
        return TensorEngine(config.memory_mb)
    return K2Engine(config.memory_mb) if backend == "k2" else NativeEngine()


@cache
def _warn_of_native_search() -> None:
    logger.warning(
        "k2 with CUDA is not installed, so frames are scored on the GPU and searched on the CPU. "
        "The backend `tensor` searches on the GPU without k2, and `make gpu-check` shows which is "
        "faster there. `asrkit doctor` names k2's wheel."
    )

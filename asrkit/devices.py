"""Choosing a device, sizing work for it, moving arrays there, and multiplying them in full."""

import threading
from functools import cache

import numpy as np
import psutil
import torch
from torch import Tensor

from asrkit.errors import AsrkitError
from asrkit.installation import check_numpy

_CPU_BATCH_FRAMES = 100_000
_CARD_BYTES_A_FRAME = 1 << 17  # so that 80 GB take 1.8 hours of speech at once
_AUTOCAST_TAKES_DEVICE = torch.__version__ >= "2.4"
_first_use = threading.Lock()


def find_device(name: str | torch.device) -> torch.device:
    """The named device, or an error that says why it cannot be used."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise AsrkitError(f'"{name}" is not a device. Use cpu, cuda or cuda:N.') from None
    if device.type not in ("cpu", "cuda", "privateuseone"):  # the last is the tests' stand-in
        raise AsrkitError(f'asrkit cannot run on the device "{name}". Use cpu, cuda or cuda:N.')
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        found = "no CUDA support" if torch.version.cuda is None else "no such GPU to use"
        raise AsrkitError(
            f"the device {name} was asked for, but torch {torch.__version__} has {found}.\n"
            "Install a CUDA build of torch on a machine with a GPU, or use the device cpu."
        )
    if device.type == "cuda" and device.index is None:  # each thread has its own current GPU
        device = torch.device("cuda", torch.cuda.current_device())
    with _first_use:
        _prepare(device)
    return device


@cache
def _prepare(device: torch.device) -> None:
    """torch loads CUDA's solvers at their first use, and fails if two threads get there at once."""
    check_numpy()
    if device.type != "cpu":
        torch.linalg.inv_ex(torch.eye(2, device=device))


def free_memory(device: torch.device) -> int:
    """The bytes that this process could still allocate there."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free, process = psutil.virtual_memory().available, psutil.Process()
    if hasattr(psutil, "RLIMIT_AS"):  # as by `ulimit -v`
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, max(limit - process.memory_info().vms, 0))
    return free


def batch_frames(device: torch.device) -> int:
    """How many frames of speech are adapted to and searched together. It grows with the card."""
    if device.type != "cuda":
        return _CPU_BATCH_FRAMES
    card = torch.cuda.get_device_properties(device).total_memory
    return max(card // _CARD_BYTES_A_FRAME, _CPU_BATCH_FRAMES)


def to_device(array: np.ndarray, device: torch.device) -> Tensor:
    # CUDA stages pageable memory before it returns, so the array may change or go at once.
    return torch.from_numpy(array).to(device, non_blocking=device.type == "cuda")


def to_host(tensor: Tensor) -> np.ndarray:
    """The values without their gradient. On the CPU, the array shares the tensor's memory."""
    tensor = tensor.detach() if tensor.requires_grad else tensor
    return (tensor if tensor.is_cpu else tensor.cpu()).numpy()


def block_size(on_cpu: int, device: torch.device) -> int:
    """A CPU wants blocks that fit its cache; a GPU wants few, large launches."""
    return on_cpu if device.type == "cpu" else 64 * on_cpu


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` in the full precision of its type, even under TF32 or autocast.

    TF32 has 10 bits, and a Gaussian's score is a small difference of large terms. The setting
    belongs to the whole process, so it is left alone and float64 is used instead.
    """
    return (left.double() @ right.double()).float() if _risks_fewer_bits(left) else left @ right


def affine_map(matrix: Tensor, rows: Tensor) -> Tensor:
    """A x + b for each of the `rows` x, given [A b], as precisely as `product`."""
    if _risks_fewer_bits(rows):
        return affine_map(matrix.double(), rows.double()).float()
    return torch.nn.functional.linear(rows, matrix[:, :-1], matrix[:, -1])


def _risks_fewer_bits(values: Tensor) -> bool:
    if values.dtype != torch.float32:
        return False
    if values.is_cpu and _AUTOCAST_TAKES_DEVICE:
        return torch.is_autocast_enabled("cpu")
    if values.is_cpu:
        return torch.is_autocast_cpu_enabled()
    if torch.is_autocast_enabled():
        return True
    matmul = torch.backends.cuda.matmul
    return matmul.fp32_precision == "tf32" if torch.__version__ >= "2.9" else matmul.allow_tf32

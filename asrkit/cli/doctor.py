"""`asrkit doctor`: say what is installed, and what a run would use.

It is for installations that are broken, so it imports no other package at the top.
"""

import platform
from argparse import Namespace
from importlib import metadata

from asrkit.cli.messages import print_fields
from asrkit.installation import has_k2, k2_install_command, numpy_conflict, try_import
from asrkit.version import __version__

REQUIRED = ("torch", "numpy", "numba", "kaldifst", "lhotse", "soundfile")


def main(options: Namespace) -> int:
    """The status is 1 if a package that asrkit cannot do without does not load or work."""
    conflict = numpy_conflict()  # first, since it keeps numpy's own complaint off the screen
    has_torch = try_import("torch").module is not None
    lines = {
        "asrkit": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{name: _describe(name) for name in REQUIRED},
        "libsndfile": getattr(try_import("soundfile").module, "__libsndfile_version__", "unknown"),
        "k2": _describe_k2(),
        "torchaudio": _describe("torchaudio"),
        "submitit": _describe("submitit"),
        "huggingface_hub": _describe("huggingface_hub"),
        "transformers": _describe("transformers"),
    }
    if has_torch:
        lines |= _hardware() | _choices() | {"k2 wheel": k2_install_command()}
    fixes = [conflict] if conflict else []
    if lacking := [name for name in REQUIRED if try_import(name).module is None]:
        fixes.append(f"asrkit cannot run without {', '.join(lacking)}. Reinstall with pip.")
    if fixes:
        lines["to fix"] = "\n".join(fixes)
    print_fields(lines)
    return 1 if fixes else 0


def _describe(name: str) -> str:
    package = try_import(name)
    if package.error is not None:
        return f"{_recorded_version(name)}, does not load: {package.reason}"
    if package.module is None:
        return "not installed"
    return str(getattr(package.module, "__version__", None) or _recorded_version(name))


def _recorded_version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown version"


def _describe_k2() -> str:
    if not has_k2(cuda=False):
        return _describe("k2")
    return f"{_describe('k2')}, built {'with' if has_k2(cuda=True) else 'without'} CUDA"


def _hardware() -> dict[str, str]:
    import torch
    import torch.distributed as distributed

    from asrkit.kernels.parallel import available_cores

    backends = {
        "NCCL": distributed.is_available() and distributed.is_nccl_available(),
        "Gloo": distributed.is_available() and distributed.is_gloo_available(),
    }
    return {
        "cores": str(available_cores()),
        "CUDA": torch.version.cuda or "none in this build of torch",
        "GPUs": "\n".join(map(_describe_gpu, range(torch.cuda.device_count()))) or "none",
        "distributed": ", ".join(name for name, built in backends.items() if built) or "none",
    }


def _describe_gpu(index: int) -> str:
    import torch

    try:
        gpu = torch.cuda.get_device_properties(index)
    except RuntimeError as error:  # a driver that is too old still counts its GPUs
        return f"cuda:{index} cannot be used: {error}"
    return f"cuda:{index} {gpu.name}, {gpu.total_memory / 2**30:.0f} GiB"


def _choices() -> dict[str, str]:
    """What `search.backend=auto` takes on each device."""
    import torch

    if not torch.cuda.is_available():
        on_gpu = "not available"
    elif has_k2(cuda=True):
        on_gpu = "the k2 engine"
    else:
        on_gpu = (
            "scoring on the GPU and the native engine on the CPU, for want of k2 with CUDA\n"
            "search.backend=tensor searches on the GPU without k2"
        )
    return {"by default": "device=cpu, the native engine", "device=cuda": on_gpu}

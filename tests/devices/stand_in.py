"""A device that computes on the CPU, and is as strict as a GPU about where tensors are.

Registering it cannot be undone and makes torch believe in an accelerator, so only a process of its
own does that. It needs no dispatch mode, and so it also holds on worker threads.
"""

import sys
import traceback
from functools import partial

import torch
from torch.utils._pytree import tree_flatten, tree_map

NAME = "privateuseone"
_REGISTRATION = getattr(torch.utils, "backend_registration", None)
IS_SUPPORTED = hasattr(_REGISTRATION, "_setup_privateuseone_for_python_backend")

aten = torch.ops.aten
_COPIES = aten.copy_, aten._to_copy
_PRODUCTS = aten.mm, aten.bmm, aten.addmm, aten.mv, aten.dot
_IN_TF32 = aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.convolution
# Networks are trained in fewer bits still, and a user's module is the user's affair.
_MAY_USE_TF32 = "asrkit.nnet.", "asrkit.training.nnet.", "asrkit.features.network.own_module"
# These have no input on the device to dispatch on. torch builds `zeros` and the like from `empty`.
_SOURCES = {
    aten._to_copy: ["default"],
    aten.empty: ["memory_format"],
    aten.empty_strided: ["default"],
    aten.arange: ["default", "start", "start_step"],
    aten.eye: ["default", "m"],
}
_libraries = []  # a library's kernels last only as long as it does


class StandInTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=f"{NAME}:0", **layout
        )
        tensor.host = host
        return tensor

    def __repr__(self):
        return f"StandInTensor({self.host})"

    def numpy(self):
        raise TypeError(f"can't convert a {NAME} tensor to numpy. Copy it to the host first.")

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _compute(operator, *args, **(kwargs or {}))


def install():
    _REGISTRATION._setup_privateuseone_for_python_backend(NAME)  # autograd needs it named
    torch.backends.cuda.matmul.allow_tf32 = True  # as a user's program or container may set it
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    for packet, overloads in _SOURCES.items():
        for operator in (getattr(packet, overload) for overload in overloads):
            library.impl(operator, partial(_compute, operator), "PrivateUse1")


def _compute(operator, /, *args, **kwargs):
    tensors = [each for each in tree_flatten((args, kwargs))[0] if isinstance(each, torch.Tensor)]
    _check(operator, tensors)
    leaves = kwargs.get("device") is not None and kwargs["device"].type != NAME
    if kwargs.get("device") is not None:
        kwargs["device"] = torch.device("cpu")
    args, kwargs = tree_map(lambda each: getattr(each, "host", each), (args, kwargs))
    inputs = {id(getattr(each, "host", each)): each for each in tensors}

    def wrap(result):
        if leaves or not isinstance(result, torch.Tensor):
            return result
        return inputs[id(result)] if id(result) in inputs else StandInTensor(result)

    return tree_map(wrap, operator(*args, **kwargs))


def _check(operator, tensors):
    """As on a GPU, a scalar on the host may be read but not written."""
    if operator.overloadpacket in _COPIES:
        return
    for position, tensor in enumerate(tensors):
        is_written = position == 0 and operator._schema.is_mutable
        if not isinstance(tensor, StandInTensor) and (tensor.dim() or is_written):
            raise RuntimeError(f"{operator} expected all tensors to be on the same device")
    if operator.overloadpacket in _PRODUCTS and not tensors[0].is_floating_point():
        raise RuntimeError(f"{operator} is not implemented for integers on a GPU")
    if operator.overloadpacket in _IN_TF32 and tensors[0].dtype == torch.float32:
        modules = (
            frame.f_globals["__name__"] for frame, _ in traceback.walk_stack(sys._getframe())
        )
        caller = next((name for name in modules if name.startswith("asrkit.")), "")
        if caller and not caller.startswith(_MAY_USE_TF32):
            raise RuntimeError(f"{operator} would be in TF32. Use `devices.product`.")

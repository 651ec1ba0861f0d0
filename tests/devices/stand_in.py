"""A device that computes on the CPU, and is as strict as a GPU about where tensors are.

Registering it cannot be undone and makes torch believe in an accelerator, so only a process of its
own does that. It needs no dispatch mode, and so it also holds on worker threads.
"""

import sys
from functools import cache, partial

import torch

from tests.speed import speed_up_process

NAME = "privateuseone"
_REGISTRATION = getattr(torch.utils, "backend_registration", None)
IS_SUPPORTED = hasattr(_REGISTRATION, "_setup_privateuseone_for_python_backend")

_DEVICE = torch.device(NAME, 0) if IS_SUPPORTED else None

aten = torch.ops.aten
_COPIES = aten.copy_, aten._to_copy
_PRODUCTS = aten.mm, aten.bmm, aten.addmm, aten.mv, aten.dot
_IN_TF32 = aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.convolution
# Networks are trained in fewer bits still, and a user's module is the user's affair.
_MAY_USE_TF32 = "asrkit.nnet.", "asrkit.training.nnet.", "asrkit.features.network.own_module"
_MAY_USE_TF32 += ("asrkit.encoder.", "asrkit.acoustic.chain")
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
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=_DEVICE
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
    speed_up_process()
    _REGISTRATION._setup_privateuseone_for_python_backend(NAME)  # autograd needs it named
    torch.backends.cuda.matmul.allow_tf32 = True  # as a user's program or container may set it
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    for packet, overloads in _SOURCES.items():
        for operator in (getattr(packet, overload) for overload in overloads):
            library.impl(operator, partial(_compute, operator), "PrivateUse1")


def _compute(operator, /, *args, **kwargs):
    """Runs millions of times, for which torch's pytrees are too slow."""
    tensors, leaves = [], False
    args = _on_host(args, tensors)
    if kwargs:
        kwargs = dict(zip(kwargs, _on_host(kwargs.values(), tensors), strict=True))
        if kwargs.get("device") is not None:
            leaves = kwargs["device"].type != NAME
            kwargs["device"] = torch.device("cpu")
    _check(operator, tensors)
    result = operator(*args, **kwargs)
    return result if leaves else _on_device(result, tensors)


def _on_host(values, tensors):
    """The values with each tensor's data in its place. The tensors are added to `tensors`."""
    found = []
    for each in values:
        kind = type(each)
        if kind is list or kind is tuple:
            each = _on_host(each, tensors)
        elif issubclass(kind, torch.Tensor):
            tensors.append(each)
            each = getattr(each, "host", each)
        found.append(each)
    return found


def _on_device(result, inputs):
    if isinstance(result, torch.Tensor):
        for each in reversed(inputs):
            if getattr(each, "host", each) is result:
                return each
        return StandInTensor(result)
    if isinstance(result, list | tuple):
        return type(result)([_on_device(each, inputs) for each in result])
    return result


@cache
def _traits(operator):
    """Whether it copies, writes its first tensor, is a product, and could be in TF32."""
    packet = operator.overloadpacket
    return packet in _COPIES, operator._schema.is_mutable, packet in _PRODUCTS, packet in _IN_TF32


def _check(operator, tensors):
    """As on a GPU, a scalar on the host may be read but not written."""
    is_copy, writes, is_product, risks_tf32 = _traits(operator)
    if is_copy:
        return
    for position, tensor in enumerate(tensors):
        if not isinstance(tensor, StandInTensor) and (tensor.dim() or (writes and position == 0)):
            raise RuntimeError(f"{operator} expected all tensors to be on the same device")
    if is_product and not tensors[0].is_floating_point():
        raise RuntimeError(f"{operator} is not implemented for integers on a GPU")
    if risks_tf32 and tensors[0].dtype == torch.float32:
        caller = _calling_module()
        if caller and not caller.startswith(_MAY_USE_TF32):
            raise RuntimeError(f"{operator} would be in TF32. Use `devices.product`.")


def _calling_module():
    """The innermost of asrkit's modules on the stack, if there is one."""
    frame = sys._getframe()
    while frame and not frame.f_globals["__name__"].startswith("asrkit."):
        frame = frame.f_back
    return frame and frame.f_globals["__name__"]

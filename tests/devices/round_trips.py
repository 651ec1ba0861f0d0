"""Counting the operations that make the host wait for a result from a device."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# On a GPU, each reads a value, a size or an error code back.
_READING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}
_INDEXING = {"index", "index_put", "index_put_"}


class RoundTrips(TorchDispatchMode):
    """Lists them in `found`, for its own thread. `operations` counts all work on a device."""

    def __init__(self):
        super().__init__()
        self.found, self.operations = [], 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result, name = operator(*args, **(kwargs or {})), operator.overloadpacket.__name__
        if any(not tensor.is_cpu for tensor in _tensors(args)):
            self.operations += 1
            has_mask = name in _INDEXING and any(t.dtype == torch.bool for t in _tensors(args[1]))
            if name in _READING or has_mask or any(tensor.is_cpu for tensor in _tensors(result)):
                self.found.append(name)
        return result


def _tensors(values):
    if isinstance(values, torch.Tensor):
        yield values
    elif isinstance(values, list | tuple):
        for each in values:
            yield from _tensors(each)

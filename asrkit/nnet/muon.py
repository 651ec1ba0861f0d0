"""Muon: momentum whose singular values are all made about 1, so that no direction is neglected.

Jordan et al. (2024), "Muon: an optimizer for hidden layers in neural networks". Its steps have the
size of Adam's, as in Liu et al. (2025), "Muon is scalable for LLM training". torch's own always
works in bfloat16, which most CPUs multiply slowly, and takes one matrix at a time.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_POLYNOMIAL, _ITERATIONS = (3.4445, -4.7750, 2.0315), 4
_ADAMS_STEP = 0.2  # its root mean square, as a share of the rate


class Muon(torch.optim.AdamW):
    """Muon for matrices. AdamW has the other parameters, and those with a `share` of the rate."""

    precision = torch.float32  # of the products that make a step orthogonal

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in (each for each in self.param_groups if each.get("share", 1) == 1):
            by_shape = defaultdict(list)
            for values in group["params"]:
                if values.ndim == 2 and values.grad is not None:
                    by_shape[values.shape].append(values)
            for matrices in by_shape.values():
                self._update(matrices, group["lr"], group["weight_decay"])
        return super().step(closure)

    def _update(self, matrices: list[Tensor], rate: float, decay: float) -> None:
        """Their gradients are used up, so AdamW passes them over."""
        directions = []
        for values in matrices:
            gradient, state, values.grad = values.grad, self.state[values], None
            assert gradient is not None
            if not state:  # torch expects a step in every state that it loads
                state.update(step=torch.zeros(()), momentum=torch.zeros_like(values))
            directions.append(
                gradient.lerp_(state["momentum"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
            )
        size = rate * _ADAMS_STEP * max(matrices[0].shape) ** 0.5
        steps = orthogonalized(torch.stack(directions).to(self.precision)).to(matrices[0].dtype)
        for values, step in zip(matrices, steps, strict=True):
            values.mul_(1 - rate * decay).sub_(step, alpha=size)


def orthogonalized(matrices: Tensor) -> Tensor:
    """[n, rows, columns], with all but their smallest singular values moved to about 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalized(matrices.mT).mT
    linear, cubic, quintic = _POLYNOMIAL
    matrices = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-20)
    for _ in range(_ITERATIONS):
        gram = matrices @ matrices.mT
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrices = torch.baddbmm(matrices, factor, matrices, beta=linear)
    return matrices

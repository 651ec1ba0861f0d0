"""A small, seeded example of each public module, with inputs for it."""

import torch

from asrkit import modules
from tests.oracles.front_end import speech_like

FRONT_ENDS = "Mfcc", "Fbank", "Plp"
PADDED = *FRONT_ENDS, "Cmvn", "Deltas", "Splice", "Tdnn"
MIXTURES = "DiagonalGmm", "FullGmm", "Sgmm"
ALL = *PADDED, *MIXTURES

_BUILDERS = {
    "Mfcc": lambda: modules.Mfcc(use_energy=True, voicing=True),
    "Fbank": lambda: modules.Fbank(snip_edges=False, warp=0.9),
    "Plp": lambda: modules.Plp(),
    "Cmvn": lambda: modules.Cmvn(variance=True),
    "Deltas": lambda: modules.Deltas(),
    "Splice": lambda: modules.Splice(2, 1),
    "Tdnn": lambda: modules.Tdnn(3, 2, layers=2, width=3, context=1, dropout=0),
    "DiagonalGmm": lambda: modules.DiagonalGmm(3, 3, [2, 1, 3]),
    "FullGmm": lambda: modules.FullGmm(3, 3, [2, 1, 3]),
    "Sgmm": lambda: modules.Sgmm(
        modules.FullGmm(3, 1, 4), 3, [2, 1, 3], subspace=3, speaker_subspace=2, selected=3
    ),
}


def example(name, seed=0):
    """Its parameters are moved from their start, where many are alike."""
    torch.manual_seed(seed)
    module = _BUILDERS[name]()
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(0.3 * torch.randn_like(parameter))
    return module


def inputs(name, dtype=torch.float32):
    """The arguments of its `forward`. A padded batch has an empty row, and none that is full."""
    generator = torch.Generator().manual_seed(1)
    if name in FRONT_ENDS:
        rows = [torch.from_numpy(speech_like(4000, seed)[3000:]) for seed in range(3)]
        return torch.stack(rows).to(dtype), torch.tensor([800, 0, 570])
    features = torch.randn(3, 6, 3, generator=generator).to(dtype)
    if name in PADDED:
        return features, torch.tensor([5, 0, 3])
    speaker = torch.randn(2, generator=generator).to(dtype)
    return (features[:2, :2], speaker) if name == "Sgmm" else (features[:2, :2],)


def values(output):
    return output[0] if isinstance(output, tuple) else output


def weighted_sum(output):
    """A loss in which no two outputs count alike."""
    found = values(output)
    weights = torch.randn(found.shape, generator=torch.Generator().manual_seed(2))
    return (found * weights.to(found)).sum()


def output_and_gradients(module, arguments):
    first = arguments[0].clone().requires_grad_()
    output = module(first, *arguments[1:])
    gradients = torch.autograd.grad(weighted_sum(output), [first, *module.parameters()])
    return [values(output).detach(), *gradients]

"""Modules such as a user would register."""

import torch
from torch import nn

from asrkit import register_node


class Projection(nn.Module):
    calls = 0

    def __init__(self, inputs, outputs):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs), nn.Dropout()
        )

    def forward(self, features):
        Projection.calls += 1
        return self.layers(features)


class Loudness(nn.Module):
    def __init__(self, step=160):
        super().__init__()
        self.step = step

    def forward(self, waveform):
        return waveform.unfold(0, 480, self.step).square().mean(dim=1, keepdim=True)


class Logarithm(nn.Module):
    def forward(self, features):
        return torch.log(features)


def register_all():
    for module in Projection, Loudness, Logarithm:
        register_node(module.__name__.lower(), module)


def projection(source, **settings):
    """A node that takes 13 columns to 2."""
    arguments = {"inputs": 13, "outputs": 2}
    node = {"kind": "module", "name": "projection", "arguments": arguments, "columns": 2}
    return node | {"input": source, **settings}


def every_kind(folder):
    """All but the external node, in 13 + 2 + 4 + 3 + 1 columns."""
    return {
        "all": {"kind": "join", "input": ["kept", "own", "slopes", "near", "loud"]},
        "mfcc": {"kind": "mfcc"},
        "kept": {"kind": "cache", "input": "mfcc", "folder": str(folder)},
        "plp": {"kind": "plp", "frame_length_ms": 45},
        "own": projection("plp"),
        "bank": {"kind": "fbank"},
        "ends": {"kind": "select", "input": "bank", "keep": [22, 0]},
        "slopes": {"kind": "deltas", "input": "ends", "order": 1},
        "voicing": {"kind": "voicing"},
        "near": {"kind": "splice", "input": "voicing", "left": 1, "right": 1},
        "loud": {"kind": "module", "name": "loudness", "input": "audio", "columns": 1},
    }

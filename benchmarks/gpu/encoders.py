"""Encoders of Whisper's shape with random weights, for machines that can download none."""

import json
from pathlib import Path

import torch
from safetensors.torch import save_file

from asrkit.encoder.whisper import Whisper


def write_random_whisper(folder: Path, width: int = 48, layers: int = 3, seed: int = 0) -> Path:
    """A folder to name as an encoder. whisper-base has a width of 512 and six layers."""
    settings = {"model_type": "whisper", "num_mel_bins": 80, "d_model": width}
    settings |= {"encoder_attention_heads": max(width // 64, 2), "encoder_ffn_dim": 4 * width}
    settings |= {"encoder_layers": layers}
    random, weights = torch.Generator().manual_seed(seed), {}
    for name, empty in Whisper(settings, layers).network.state_dict().items():
        values = torch.randn(empty.shape, generator=random) / (empty.numel() / len(empty)) ** 0.5
        # With its layers and positions kept small, it passes on what the audio holds.
        is_scale = name.endswith("norm.weight")
        gain = 2.0 if name.startswith("conv") and empty.dim() > 1 else 0.1
        weights[f"encoder.{name}"] = gain * values + is_scale
    folder.mkdir(exist_ok=True)
    save_file(weights, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(settings))
    return folder

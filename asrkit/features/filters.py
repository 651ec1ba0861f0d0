"""The fixed matrices of the front end, in float64: window, mel filters and cosine transform.

After Davis and Mermelstein (1980), "Comparison of parametric representations for monosyllabic word
recognition in continuously spoken sentences".
"""

import numpy as np

from asrkit.errors import require
from asrkit.features.config import FeatureConfig


def window_function(name: str, size: int) -> np.ndarray:
    """[size], symmetric."""
    if name == "povey":
        return np.hanning(size) ** 0.85
    shapes = {"hann": np.hanning, "hamming": np.hamming, "blackman": np.blackman}
    return np.ones(size) if name == "rectangular" else shapes[name](size)


def mel_scale(hertz: np.ndarray | float) -> np.ndarray:
    return 1127.0 * np.log1p(np.asarray(hertz) / 700.0)


def mel_filters(config: FeatureConfig) -> np.ndarray:
    """[FFT bins, mel bins]: triangles of height 1, evenly spaced on the mel scale."""
    low, high = map(mel_scale, config.band)
    spacing = (high - low) / (config.mel_bins + 1)
    centers = low + spacing * np.arange(1, config.mel_bins + 1)
    bins = mel_scale(np.fft.rfftfreq(config.fft_samples, 1 / config.sample_rate))
    filters = np.maximum(0.0, 1 - np.abs(bins[:, None] - centers) / spacing)
    require(
        filters.max(axis=0).min() > 1e-9,
        f"features.mel_bins is {config.mel_bins}, so many that a filter holds no frequency of the "
        f"{config.fft_samples}-point FFT. Lower it, or raise features.fft_size.",
    )
    return filters


def cepstral_transform(config: FeatureConfig) -> np.ndarray:
    """[mel bins, cepstra]: the orthonormal DCT-II with the lifter folded in."""
    bins, orders = np.arange(config.mel_bins), np.arange(config.cepstra)
    transform = np.cos(np.pi / config.mel_bins * np.outer(bins + 0.5, orders))
    transform /= np.linalg.norm(transform, axis=0)
    if config.lifter:
        transform *= 1 + config.lifter / 2 * np.sin(np.pi * orders / config.lifter)
    return transform

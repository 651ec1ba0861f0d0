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


def warp_frequencies(hertz: np.ndarray, config: FeatureConfig, warp: float) -> np.ndarray:
    """f / warp, but for a straight piece at each end that keeps the band's edges in place."""
    (low, high), bends = config.band, np.array(config.warp_bends(warp))
    return np.interp(hertz, [low, *bends, high], [low, *(bends / warp), high])


def mel_centres(config: FeatureConfig, warp: float = 1.0) -> np.ndarray:
    """[mel bins], in Hz."""
    return _to_hertz(_corners(config, warp)[1:-1])


def mel_filters(config: FeatureConfig, warp: float = 1.0) -> np.ndarray:
    """[FFT bins, mel bins]: triangles of height 1, evenly spaced in mels before the warp."""
    corners = _corners(config, warp)
    bins = mel_scale(np.fft.rfftfreq(config.fft_samples, 1 / config.sample_rate))[:, None]
    widths = np.diff(corners)
    rising, falling = (bins - corners[:-2]) / widths[:-1], (corners[2:] - bins) / widths[1:]
    filters = np.minimum(rising, falling).clip(min=0.0)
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
    return transform * lifter_weights(config)


def lifter_weights(config: FeatureConfig) -> np.ndarray:
    """[cepstra]."""
    if not config.lifter:
        return np.ones(config.cepstra)
    return 1 + config.lifter / 2 * np.sin(np.pi * np.arange(config.cepstra) / config.lifter)


def _corners(config: FeatureConfig, warp: float) -> np.ndarray:
    """[mel bins + 2], in mels."""
    low, high = map(mel_scale, config.band)
    corners = np.linspace(low, high, config.mel_bins + 2)
    return corners if warp == 1 else mel_scale(warp_frequencies(_to_hertz(corners), config, warp))


def _to_hertz(mels: np.ndarray) -> np.ndarray:
    return 700.0 * np.expm1(mels / 1127.0)

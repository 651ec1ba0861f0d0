"""Copies of speech as other speakers, rooms and lines would give it, for networks to learn from.

Ko et al. (2015), "Audio augmentation for speech recognition". Ko et al. (2017), "A study on data
augmentation of reverberant speech for robust speech recognition". Rooms and noises are synthetic.
"""

import zlib
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from asrkit.features.config import FaultConfig
from asrkit.features.resampling import at_speed

_REVERBERATION_SECONDS = 0.15, 0.7  # to fall by 60 dB
_DIRECT_DECIBELS = 0.0, 12.0  # by which the direct sound is louder than its echoes
_TELEPHONE_BAND = 300, 3400  # Hz
_MU = 255
_GAIN_DECIBELS = -20.0, 6.0


class Playing(NamedTuple):
    """How a whole set is copied: at one speed, and each utterance with its own faults."""

    speed: float
    faults: FaultConfig
    seed: int

    def play(self, name: str, samples: np.ndarray, rate: int) -> np.ndarray:
        if not self.faults.has_faults or not len(samples):
            return at_speed(samples, self.speed)
        random = np.random.default_rng([self.seed, zlib.crc32(f"{name} {self.speed}".encode())])
        return corrupt(samples, rate, max(round(len(samples) / self.speed), 1), self.faults, random)

    def inputs(self) -> dict[str, Any]:
        """What the copy depends on, for a cache."""
        faults = {each.name: getattr(self.faults, each.name) for each in fields(FaultConfig)}
        return {"speed": self.speed} | (
            faults | {"seed": self.seed} if self.faults.has_faults else {}
        )


def corrupt(
    samples: np.ndarray, rate: int, size: int, config: FaultConfig, random: np.random.Generator
) -> np.ndarray:
    """A copy that is played at the speed which gives it `size` samples. Its timing is else kept."""
    played = at_speed(samples, len(samples) / size)[:size]
    copy = np.pad(played, (0, size - len(played)))
    if random.random() < config.reverberation_share:
        copy = _reverberated(copy, rate, random)
    if random.random() < config.noise_share:
        low, high = config.noise_decibels
        noise = _noise(copy, rate, config.noise_slopes, random)
        copy = copy + noise * _level(copy) * _ratio(-random.uniform(low, high))
    if random.random() < config.telephone_share:
        copy = _by_telephone(copy, rate)
    gain = min(_ratio(random.uniform(*_GAIN_DECIBELS)), 1 / max(np.abs(copy).max(), 1e-9))
    return (gain * copy).astype(np.float32)


def _reverberated(samples: np.ndarray, rate: int, random: np.random.Generator) -> np.ndarray:
    length = round(random.uniform(*_REVERBERATION_SECONDS) * rate)
    response = random.standard_normal(length) * _ratio(np.linspace(0, -60, length))
    response *= _ratio(-random.uniform(*_DIRECT_DECIBELS)) / np.linalg.norm(response)
    response[0] = 1.0
    size = _fft_size(len(samples) + length)
    spectrum = np.fft.rfft(samples, size) * np.fft.rfft(response, size)
    return np.fft.irfft(spectrum)[: len(samples)]


def _noise(
    speech: np.ndarray, rate: int, slopes: list[float], random: np.random.Generator
) -> np.ndarray:
    """Noise of level 1: babble made of the speech played backwards, or hiss or rumble."""
    if random.random() < 1 / 3:
        shifts = random.integers(len(speech), size=random.integers(3, 8))
        noise = np.sum([np.roll(speech[::-1], shift) for shift in shifts], axis=0)
    else:
        spectrum = np.fft.rfft(random.standard_normal(size := _fft_size(len(speech))))
        frequencies = np.maximum(np.fft.rfftfreq(size, 1 / rate), 100)
        slope = frequencies ** -random.uniform(slopes[0], slopes[1])
        noise = np.fft.irfft(spectrum * slope)[: len(speech)]
    return noise / max(_level(noise), 1e-12)


def _by_telephone(samples: np.ndarray, rate: int) -> np.ndarray:
    """The samples in a telephone's band, and rounded to the steps of G.711."""
    frequencies = np.fft.rfftfreq(size := _fft_size(len(samples)), 1 / rate)
    low, high = _TELEPHONE_BAND
    passed = np.interp(frequencies, [low - 200, low, high, high + 500], [0, 1, 1, 0])
    peak = max(np.abs(samples).max(), 1e-9)
    steps = np.round(127 * np.log1p(_MU * np.abs(samples) / peak) / np.log1p(_MU))
    coded = np.sign(samples) * peak * np.expm1(steps / 127 * np.log1p(_MU)) / _MU
    return np.fft.irfft(np.fft.rfft(coded, size) * passed)[: len(samples)]


def _level(samples: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(samples))))


def _ratio(decibels: np.ndarray | float) -> np.ndarray:
    return np.power(10.0, decibels / 20)


def _fft_size(samples: int) -> int:
    return 1 << samples.bit_length()

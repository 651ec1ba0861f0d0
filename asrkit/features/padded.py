"""The public front ends: the packed modules, for batches that are padded."""

from collections.abc import Callable, Sequence
from inspect import Parameter, Signature
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import to_host
from asrkit.errors import AsrkitError, require, suggest
from asrkit.features.batch import pad, unpad
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.normalization import Cmvn
from asrkit.public import check_counts, check_precision, checked_input, public_as

Lengths = Tensor | Sequence[int] | None
Function = TypeVar("Function", bound=Callable[..., None])

_FBANK_SETTINGS = (
    *("sample_rate", "frame_length_ms", "frame_shift_ms", "dither", "remove_dc", "preemphasis"),
    *("window", "fft_size", "snip_edges", "mel_bins", "low_frequency", "high_frequency"),
    *("warp", "warp_low", "warp_high", "use_energy", "voicing"),
)
_SETTINGS = {
    "fbank": _FBANK_SETTINGS,
    "mfcc": (*_FBANK_SETTINGS, "cepstra", "lifter"),
    "plp": (*_FBANK_SETTINGS, "cepstra", "lifter", "lpc_order"),
}
# What a setting may be, by the type of its default.
_TYPES: dict[type, tuple[Any, str]] = {
    bool: (bool, "True or False"),
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    str: (str, "a name"),
    type(None): ((Integral, type(None)), "a whole number or None"),
}


def _with_settings_of(kind: str) -> Callable[[Function], Function]:
    """Have `help` and `inspect` show each keyword that `**settings` takes, with its default."""
    parameters = [Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)] + [
        Parameter(name, Parameter.KEYWORD_ONLY, default=getattr(FeatureConfig, name))
        for name in _SETTINGS[kind]
    ]

    def declare(function: Function) -> Function:
        vars(function)["__signature__"] = Signature(parameters)
        return function

    return declare


class _PaddedExtractor(nn.Module):
    def __init__(self, kind: str, settings: dict[str, Any]) -> None:
        super().__init__()
        for name, value in settings.items():
            if name not in _SETTINGS[kind]:
                raise AsrkitError(
                    f"{type(self).__name__} has no setting {name}. {suggest(name, _SETTINGS[kind])}"
                )
            allowed, expected = _TYPES[type(getattr(FeatureConfig, name))]
            require(isinstance(value, allowed), f"{name} is {value!r}, but must be {expected}.")
        try:
            self._extractor = FeatureExtractor(FeatureConfig(kind=kind, **settings))
        except AsrkitError as error:  # which names the keys of a recipe
            raise AsrkitError(str(error).replace("features.", "")) from None
        self._settings = settings

    @property
    def dimension(self) -> int:
        return self._extractor.dimension

    @property
    def sample_rate(self) -> int:
        return self._extractor.config.sample_rate

    @property
    def frame_seconds(self) -> float:
        return self._extractor.config.frame_seconds

    def forward(self, waveforms: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
        """Waveforms [batch, samples] in [-1, 1] -> features [batch, frames, dim] and frames."""
        extractor = self._extractor
        check_precision(extractor.dtype)
        like = next(extractor.buffers())
        waveforms = checked_input("waveforms", waveforms, "batch", "samples", like=like)
        features, frames = extractor(unpad(waveforms, lengths))
        return _padded_to(extractor.num_frames(waveforms.shape[1]), features, frames)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings.items())
        return f"{type(self).__name__}({settings})"


@public_as("Mfcc")
class PaddedMfcc(_PaddedExtractor):
    """Mel-frequency cepstral coefficients, as Kaldi computes them."""

    @_with_settings_of("mfcc")
    def __init__(self, **settings: Any) -> None:
        super().__init__("mfcc", settings)


@public_as("Fbank")
class PaddedFbank(_PaddedExtractor):
    """Log mel filter bank energies, as Kaldi computes them."""

    @_with_settings_of("fbank")
    def __init__(self, **settings: Any) -> None:
        super().__init__("fbank", settings)


@public_as("Plp")
class PaddedPlp(_PaddedExtractor):
    """Cepstra of perceptual linear prediction, as Kaldi computes them."""

    @_with_settings_of("plp")
    def __init__(self, **settings: Any) -> None:
        super().__init__("plp", settings)


@public_as("Cmvn")
class PaddedCmvn(nn.Module):
    """Gives each utterance or speaker zero mean, and with `variance` unit variance."""

    def __init__(self, *, variance: bool = False) -> None:
        super().__init__()
        self._cmvn = Cmvn("speaker", variance)

    def forward(
        self,
        features: Tensor,
        frames: Lengths = None,
        speakers: Tensor | Sequence[int | str] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """[batch, frames, dim] -> the same. Rows with equal `speakers` share their statistics."""

        def normalize(packed: Tensor, lengths: np.ndarray) -> Tensor:
            if speakers is None:
                return self._cmvn(packed, lengths, np.arange(len(lengths)))
            owners = to_host(speakers) if isinstance(speakers, Tensor) else np.asarray(speakers)
            require(
                owners.shape == lengths.shape and (owners.dtype.kind in "iuU" or not len(owners)),
                f"speakers must be {len(lengths)} names or whole numbers, one for each row.",
            )
            return self._cmvn(packed, lengths, owners)

        return apply_packed(normalize, features, frames)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(variance={self._cmvn.variance})"


class _PaddedContext(nn.Module):
    _context: nn.Module

    def forward(self, features: Tensor, frames: Lengths = None) -> tuple[Tensor, Tensor]:
        """[batch, frames, dim] -> [batch, frames, a multiple of dim], and the frames."""
        return apply_packed(self._context, features, frames)


@public_as("Deltas")
class PaddedDeltas(_PaddedContext):
    """Appends time derivatives up to `order`, each a regression over ±`window` frames."""

    def __init__(self, order: int = 2, window: int = 2) -> None:
        super().__init__()
        check_counts(0, order=order)
        check_counts(1, window=window)
        self._context = Deltas(order, window)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(order={self._context.order}, window={self._context.window})"


@public_as("Splice")
class PaddedSplice(_PaddedContext):
    """Joins each frame with `left` frames before it and `right` after it, earliest first."""

    def __init__(self, left: int, right: int) -> None:
        super().__init__()
        check_counts(0, left=left, right=right)
        self._context = Splice(left, right)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(left={self._context.left}, right={self._context.right})"


def apply_packed(
    function: Callable[[Tensor, np.ndarray], Tensor], features: Tensor, frames: Lengths
) -> tuple[Tensor, Tensor]:
    """Apply a function of packed frames and their lengths to features [batch, frames, dim]."""
    checked_input("features", features, "batch", "frames", "dim", like=None)
    require(features.shape[2], f"features of shape {list(features.shape)} have no dimensions.")
    rows = unpad(features, frames)
    lengths = np.array([len(row) for row in rows], np.int64)
    packed = torch.cat(rows) if rows else features.flatten(0, 1)
    return _padded_to(features.shape[1], function(packed, lengths), lengths)


def _padded_to(frames: int, packed: Tensor, lengths: np.ndarray) -> tuple[Tensor, Tensor]:
    """As `pad`, but to that many frames, so that an output's shape follows from its input's."""
    padded, counts = pad(packed, lengths)
    lacking = frames - padded.shape[1]
    return nn.functional.pad(padded, (0, 0, 0, lacking)) if lacking else padded, counts

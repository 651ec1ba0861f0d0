"""The settings of the front end. Their defaults and meanings are Kaldi's."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from asrkit.errors import require

EXTERNAL = "external"
KINDS = ("mfcc", "fbank", EXTERNAL)
WINDOWS = ("povey", "hann", "hamming", "blackman", "rectangular")
NORMALIZATIONS = ("speaker", "utterance", "none")
MAX_FFT_SIZE = 1 << 16
MAX_MEL_BINS = 1024
MAX_COLUMNS = 8192


@dataclass
class FeatureConfig:
    kind: str = "mfcc"  # or "fbank", for log mel energies; or "external", for those of `source`
    sample_rate: int = 16000  # Hz; other audio is resampled to it
    frame_length_ms: float = 25.0  # the audio that one frame covers
    frame_shift_ms: float = 10.0  # the step from one frame to the next
    dither: float = 1.0  # standard deviation of added noise, in 16-bit steps; 0 is none
    remove_dc: bool = True  # subtract each frame's mean
    preemphasis: float = 0.97  # c in x[t] - c x[t - 1]; 0 is none
    window: str = "povey"  # or "hann", "hamming", "blackman", "rectangular"
    fft_size: int | None = None  # at least the frame's samples; None is the next power of two
    snip_edges: bool = True  # keep only whole frames; otherwise mirror the audio at its ends
    mel_bins: int = 23  # triangular filters
    low_frequency: float = 20.0  # Hz, where the first filter starts
    high_frequency: float = 0.0  # Hz, where the last ends; 0 or less is an offset from Nyquist
    warp: float = 1.0  # VTLN for all speech: the filters move to their frequencies divided by it
    warp_low: float = 100.0  # Hz; below this and above the next, a warp bends back to the band
    warp_high: float = -500.0  # Hz; 0 or less is an offset from Nyquist
    cepstra: int = 13  # MFCCs to keep, counting C0
    lifter: float = 22.0  # sinusoidal scaling of the MFCCs; 0 is none
    use_energy: bool = False  # log energy in place of C0, or in front of the filter banks
    normalize_by: str = "speaker"  # whose mean is subtracted; or "utterance", "none"
    normalize_variance: bool = False  # also scale each dimension to unit variance
    source: str | None = None  # scp:FILE, ark:FILE or htk:FOLDER; by default the corpus's feats.scp
    columns: int | None = None  # of external features; by default as many as they have

    @property
    def is_external(self) -> bool:
        return self.kind == EXTERNAL

    @property
    def dimension(self) -> int:
        """Until external features have been looked at, the most that they can have."""
        if self.is_external:
            return self.columns or MAX_COLUMNS
        return self.cepstra if self.kind == "mfcc" else self.mel_bins + self.use_energy

    @property
    def frame_samples(self) -> int:
        return self._samples(self.frame_length_ms)

    @property
    def frame_seconds(self) -> float:
        return self.shift_samples / self.sample_rate

    @property
    def shift_samples(self) -> int:
        return self._samples(self.frame_shift_ms)

    @property
    def fft_samples(self) -> int:
        if self.fft_size is None:
            return 1 << (self.frame_samples - 1).bit_length()
        return self.fft_size

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and highest frequency of the filter bank, in Hz."""
        origin = self.sample_rate / 2 if self.high_frequency <= 0 else 0.0
        return self.low_frequency, origin + self.high_frequency

    def stored(self) -> dict[str, Any]:
        """The settings that belong to a model. Where a corpus's features lay is not one."""
        dropped = ("source",) if self.is_external else ("source", "columns")
        return {key: value for key, value in asdict(self).items() if key not in dropped}

    def require_audio(self) -> None:
        require(
            not self.is_external,
            "this model was trained on features that were computed elsewhere, so it cannot take "
            "audio. Compute them in the same way, and give them to: "
            "asrkit transcribe MODEL scp:feats.scp, or asrkit export alignments.",
        )

    def validate(self) -> None:
        for key, value in vars(self).items():
            self._check(key, not isinstance(value, float) or math.isfinite(value), "finite")
        choices = {"kind": KINDS, "window": WINDOWS, "normalize_by": NORMALIZATIONS}
        for key, allowed in choices.items():
            self._check(key, getattr(self, key) in allowed, f"one of {', '.join(allowed)}")
        for key in "source", "columns":
            fits = self.is_external or getattr(self, key) is None
            self._check(key, fits, "null without features=external")
        if self.columns is not None:
            self._check("columns", 0 < self.columns <= MAX_COLUMNS, f"from 1 to {MAX_COLUMNS}")
        self._validate_frames()
        self._validate_filters()

    def _validate_frames(self) -> None:
        self._check("sample_rate", self.sample_rate > 0, "positive")
        for key, least in ("frame_length_ms", 2), ("frame_shift_ms", 1):
            fits = least <= self._samples(getattr(self, key)) <= MAX_FFT_SIZE
            self._check(key, fits, f"the length of {least} to {MAX_FFT_SIZE} samples")
        self._check(
            "fft_size",
            self.frame_samples <= self.fft_samples <= MAX_FFT_SIZE,
            f"from the frame's {self.frame_samples} samples to {MAX_FFT_SIZE}, or null",
        )
        self._check("dither", self.dither >= 0, "0 or more")
        self._check("preemphasis", 0 <= self.preemphasis <= 1, "from 0 to 1")

    def _validate_filters(self) -> None:
        (low, high), nyquist = self.band, self.sample_rate / 2
        self._check("low_frequency", 0 <= low < nyquist, f"0 or more, and below {nyquist:g} Hz")
        self._check(
            "high_frequency",
            low < high <= nyquist,
            f"above features.low_frequency and at most {nyquist:g} Hz, half the sample rate",
        )
        self._check("mel_bins", 3 <= self.mel_bins <= MAX_MEL_BINS, f"from 3 to {MAX_MEL_BINS}")
        if self.kind == "mfcc":
            fits = 1 <= self.cepstra <= self.mel_bins
            self._check("cepstra", fits, f"from 1 to features.mel_bins ({self.mel_bins})")
            self._check("lifter", self.lifter >= 0, "0 or more")

    def _check(self, key: str, condition: bool, expected: str) -> None:
        require(condition, f"features.{key} is {getattr(self, key)!r}, but must be {expected}.")

    def _samples(self, milliseconds: float) -> int:
        # Rounded down, with slack for products that fall just short of a whole number.
        return int(self.sample_rate * milliseconds / 1000 + 1e-6)

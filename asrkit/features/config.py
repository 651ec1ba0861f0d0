"""The settings of the front end. Their defaults and meanings are Kaldi's."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from asrkit.errors import check_settings, require
from asrkit.features.network.declaration import MAX_COLUMNS, Node, read_nodes, stored_nodes

EXTERNAL, NETWORK = "external", "network"
SAMPLES = "samples"  # the audio itself, for a model with an analysis of its own; no recipe's kind
SPECTRAL_KINDS = ("mfcc", "fbank", "plp")
KINDS = (*SPECTRAL_KINDS, NETWORK, EXTERNAL)
WINDOWS = ("povey", "hann", "hamming", "blackman", "rectangular")
NORMALIZATIONS = ("speaker", "utterance", "none")
MAX_FFT_SIZE = 1 << 16
MAX_MEL_BINS = 1024
MIN_WARP, MAX_WARP = 0.5, 2.0
PLP_COMPRESSION = 0.33333  # the power that turns intensity into loudness
_OF_AUDIO = ("warp", "warp_low", "warp_high", "lpc_order", "voicing", "nodes")
_VOICING_RATES = 2000, 384000


@dataclass
class FeatureConfig:
    kind: str = "mfcc"  # or "plp"; "fbank", for log mel energies; "network"; "external"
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
    cepstra: int = 13  # cepstra to keep, counting C0
    lifter: float = 22.0  # sinusoidal scaling of the cepstra; 0 is none
    lpc_order: int = 12  # poles of PLP's model of the spectrum
    use_energy: bool = False  # log energy in place of C0, or in front of the filter banks
    voicing: bool = False  # add a last column that says how periodic the frame is
    normalize_by: str = "speaker"  # whose mean is subtracted; or "utterance", "none"
    normalize_variance: bool = False  # also scale each dimension to unit variance
    source: str | None = None  # scp:FILE, ark:FILE or htk:FOLDER; by default the corpus's feats.scp
    columns: int | None = None  # of external features; by default as many as they have
    nodes: dict[str, Any] = field(default_factory=dict)  # of a network: see docs/front-end.md
    # Not a setting: corpus.allow_commands, for the tables of a network's external nodes.
    allow_commands: bool = field(default=False, metadata={"omegaconf_ignore": True})

    @property
    def is_external(self) -> bool:
        return self.kind == EXTERNAL

    @property
    def dimension(self) -> int:
        """Until external features have been looked at, the most that they can have."""
        if self.is_external:
            return self.columns or MAX_COLUMNS
        if self.kind == SAMPLES:
            return self.shift_samples
        if self.kind == NETWORK:
            return read_nodes(self)[-1].columns + self.voicing
        columns = self.mel_bins + self.use_energy if self.kind == "fbank" else self.cepstra
        return columns + self.voicing

    @property
    def frame_samples(self) -> int:
        return self._samples(self.frame_length_ms)

    @property
    def frame_seconds(self) -> float:
        return self.shift_samples / self.sample_rate

    @property
    def lead_seconds(self) -> float:
        """Where the first frame's own step begins, which lies around the middle of its window."""
        overlap = (self.frame_samples - self.shift_samples) / self.sample_rate
        return overlap / 2 if self.snip_edges and not self.is_external else 0.0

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

    def num_frames(self, num_samples: int) -> int:
        shift = self.shift_samples
        if self.snip_edges:
            return max(0, (num_samples - self.frame_samples) // shift + 1)
        return (num_samples + shift // 2) // shift

    def warp_bends(self, warp: float) -> tuple[float, float]:
        """The frequencies between which a warp divides them, in Hz. Refuses one out of range."""
        require(
            MIN_WARP <= warp <= MAX_WARP,
            f"a warp of {warp:g} is out of range. Choose warps that, times features.warp, are "
            f"from {MIN_WARP:g} to {MAX_WARP:g}. Speakers lie between about 0.8 and 1.2.",
        )
        low, high = self.band
        upper = self.warp_high + (self.sample_rate / 2 if self.warp_high <= 0 else 0.0)
        bends = self.warp_low * max(1.0, warp), upper * min(1.0, warp)
        require(
            low < self.warp_low and upper < high and bends[0] < bends[1],
            f"a warp of {warp:g} does not fit: it would bend at {bends[0]:g} and {bends[1]:g} Hz, "
            f"in filters from {low:g} to {high:g} Hz. Move features.warp_low and "
            "features.warp_high inside that band, or choose warps nearer to 1.",
        )
        return bends

    def filter_banks(self) -> list["FeatureConfig"]:
        """The settings of each analysis that a warp changes."""
        if self.kind == NETWORK:
            return [node.analysis(self) for node in read_nodes(self) if node.is_spectral]
        return [self] if self.kind in SPECTRAL_KINDS else []

    def as_samples(self) -> "FeatureConfig":
        """The audio at the same frames: each has the samples of one shift, around its centre."""
        return FeatureConfig(
            SAMPLES,
            self.sample_rate,
            self.frame_length_ms,
            self.frame_shift_ms,
            dither=0.0,
            snip_edges=self.snip_edges,
            normalize_by="none",
        )

    def external_nodes(self) -> dict[str, Node]:
        nodes = read_nodes(self) if self.kind == NETWORK else []
        return {node.name: node for node in nodes if node.kind == EXTERNAL}

    def describe(self) -> str:
        """Such as "13 plp and voicing at 16000 Hz"."""
        if self.is_external:
            return f"{self.dimension} external features every {1000 * self.frame_seconds:g} ms"
        kind = self.kind
        if kind == NETWORK:
            kind = f"features of a network ({', '.join(node.name for node in read_nodes(self))})"
        voicing = " and voicing" if self.voicing else ""
        warp = "" if self.warp == 1 else f", warped by {self.warp:g}"
        return f"{self.dimension - self.voicing} {kind}{voicing} at {self.sample_rate} Hz{warp}"

    def stored(self) -> dict[str, Any]:
        """The settings that belong to a model. Where a corpus's features lay is not one."""
        settings = asdict(self)
        dropped = {"source", "allow_commands", *(_OF_AUDIO if self.is_external else ["columns"])}
        if self.kind == NETWORK:
            settings["nodes"] = stored_nodes(read_nodes(self))
        else:
            dropped |= {"nodes"} if self.kind == "plp" else {"nodes", "lpc_order"}
        return {key: value for key, value in settings.items() if key not in dropped}

    def require_audio(self, has_tables: bool = False) -> None:
        """Refuse features that audio cannot give, alone or with the tables of external nodes."""
        require(
            not self.is_external,
            "this model was trained on features that were computed elsewhere, so it cannot take "
            "audio. Compute them in the same way, and give them to: "
            "asrkit transcribe MODEL scp:feats.scp, or asrkit export alignments.",
        )
        names = [] if has_tables else self.external_nodes()
        require(
            not names,
            f"this model joins audio with features from elsewhere (its node {', '.join(names)}), "
            "which cannot be given here. Use: asrkit transcribe MODEL AUDIO --external scp:FILE. "
            "For asrkit export, make a table with: asrkit features --model MODEL --base --external",
        )

    def validate(self) -> None:
        for key, value in vars(self).items():
            self._check(key, not isinstance(value, float) or math.isfinite(value), "finite")
        choices = {"kind": KINDS, "window": WINDOWS, "normalize_by": NORMALIZATIONS}
        for key, allowed in choices.items():
            fits = getattr(self, key) in allowed or (key, self) == ("kind", self.as_samples())
            self._check(key, fits, f"one of {', '.join(allowed)}")
        for key in "source", "columns":
            fits = self.is_external or getattr(self, key) is None
            self._check(key, fits, "null without features=external")
        if self.columns is not None:
            self._check("columns", 0 < self.columns <= MAX_COLUMNS, f"from 1 to {MAX_COLUMNS}")
        self._check(
            "nodes", self.kind == NETWORK or not self.nodes, "empty without features=network"
        )
        for key, usual in ("voicing", False), ("warp", 1.0):
            fits = not self.is_external or getattr(self, key) == usual
            self._check(key, fits, f"{usual} with features=external, which reads no audio")
        self._validate_frames()
        self._validate_filters()
        nodes = read_nodes(self) if self.kind == NETWORK else []
        if self.voicing or any(node.kind == "voicing" for node in nodes):
            least, most = _VOICING_RATES
            fits = least <= self.sample_rate <= most
            self._check("sample_rate", fits, f"from {least} to {most} for voicing")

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
        elif self.kind == "plp":
            fits = 1 <= self.lpc_order <= self.mel_bins
            self._check("lpc_order", fits, f"from 1 to features.mel_bins ({self.mel_bins})")
            fits = 1 <= self.cepstra <= self.lpc_order + 1
            self._check("cepstra", fits, f"from 1 to features.lpc_order + 1 ({self.lpc_order + 1})")
        self._check("lifter", self.lifter >= 0 or self.kind not in ("mfcc", "plp"), "0 or more")
        self._check("warp", MIN_WARP <= self.warp <= MAX_WARP, f"from {MIN_WARP:g} to {MAX_WARP:g}")
        if self.warp != 1 and self.kind in SPECTRAL_KINDS:
            self.warp_bends(self.warp)

    def _check(self, key: str, condition: bool, expected: str) -> None:
        require(condition, f"features.{key} is {getattr(self, key)!r}, but must be {expected}.")

    def _samples(self, milliseconds: float) -> int:
        # Rounded down, with slack for products that fall just short of a whole number.
        return int(self.sample_rate * milliseconds / 1000 + 1e-6)


@dataclass
class FaultConfig:
    """The shares of some copies of speech that get each fault."""

    noise_share: float = 0.0
    noise_decibels: list[float] = field(default_factory=lambda: [5.0, 25.0])  # below the speech
    noise_slopes: list[float] = field(default_factory=lambda: [0.0, 1.0])  # 0 is white, 1 brown
    reverberation_share: float = 0.0
    telephone_share: float = 0.0

    @property
    def has_faults(self) -> bool:
        return bool(self.noise_share or self.reverberation_share or self.telephone_share)

    def validate(self, key: str) -> None:
        _check_shares(key, self, "noise_share", "reverberation_share", "telephone_share")
        _check_range(f"{key}.noise_decibels", self.noise_decibels, -20, 100)
        _check_range(f"{key}.noise_slopes", self.noise_slopes, -2, 2)


@dataclass
class CorruptionConfig(FaultConfig):
    """Copies of the training speech. Each has its own speed and volume, and some have faults."""

    copies: float = 0.0  # of each utterance; with 0.5, half of them get one
    speeds: list[float] = field(default_factory=lambda: [0.9, 1.15])  # faster is like a child
    noise_share: float = 0.4
    reverberation_share: float = 0.25
    telephone_share: float = 0.25
    clip_share: float = 0.4  # that a frozen encoder hears a few seconds at a time, as in a stream

    @property
    def most_copies(self) -> int:
        return math.ceil(self.copies)

    def validate(self, key: str) -> None:
        super().validate(key)
        check_settings(key, self, not_negative=["copies"])
        _check_shares(key, self, "clip_share")
        _check_range(f"{key}.speeds", self.speeds, 0.5, 2)


def _check_shares(key: str, config: FaultConfig, *names: str) -> None:
    check_settings(key, config, not_negative=names)
    for name in names:
        require(getattr(config, name) <= 1, f"{key}.{name} must be from 0 to 1.")


def _check_range(key: str, ends: list[float], low: float, high: float) -> None:
    require(
        len(ends) == 2 and low <= ends[0] <= ends[1] <= high,
        f"{key} is {ends}. Give the two ends of a range within {low} to {high}.",
    )

"""The settings of a stage's speaker normalisation and adaptation. Iterations count from 1."""

import math
from dataclasses import dataclass, field

from asrkit.errors import check_choice, check_settings, require

GROUPS = ("speaker", "utterance")
_FOLLOW_UPS = {"linear": "offset", "exponential": "diagonal"}
_WARP_LIMITS, _MOST_WARPS = (0.5, 2.0), 101


@dataclass
class FmllrConfig:
    """The last five also hold for VTLN and for regression classes."""

    at_iterations: list[int] = field(default_factory=list)  # any makes the stage speaker-adaptive
    enabled: bool = False  # adapt in decoding even if there are none
    form: str = "full"  # or "offset", "diagonal", or "projecting" from the spliced frames
    by: str = "speaker"  # who gets a transform; or "utterance"
    projecting_frames: float = 6000.0  # that a speaker needs for a projecting transform
    full_frames: float = 500.0  # ... for a full one
    diagonal_frames: float = 100.0  # ... for a diagonal one
    offset_frames: float = 20.0  # ... for an offset
    silence_weight: float = 0.0  # how much a frame of silence counts
    min_confidence: float = 0.0  # in decoding, a state with a lower posterior does not count

    @property
    def is_used(self) -> bool:
        return self.enabled or bool(self.at_iterations)

    def validate(self, key: str) -> None:
        counts = [f"{form}_frames" for form in ("projecting", "full", "diagonal", "offset")]
        check_settings(key, self, not_negative=[*counts, "silence_weight"])
        check_choice(f"{key}.form", self.form, ("full", "diagonal", "offset", "projecting"))
        check_choice(f"{key}.by", self.by, GROUPS)
        check_confidence(key, self.min_confidence)


@dataclass
class VtlnConfig:
    method: str = "none"  # or "search", "classifier" (fast VTLN), "linear", "exponential"
    at_iterations: list[int] = field(default_factory=list)  # any makes the stage speaker-adaptive
    by: str = "speaker"  # who gets a warp; or "utterance"
    # "none", "offset" or "diagonal". By default an offset after "linear", and a diagonal
    # transform after "exponential".
    follow_up: str | None = None
    lowest: float = 0.8  # the warps to choose from
    highest: float = 1.2
    step: float = 0.02
    min_frames: float = 50.0  # that a speaker needs for a warp

    @property
    def warps_filters(self) -> bool:
        return self.method in ("search", "classifier")

    @property
    def is_linear(self) -> bool:
        return self.method in _FOLLOW_UPS

    @property
    def form(self) -> str:
        """Of the follow-up."""
        if self.method == "none":
            return "none"
        return self.follow_up or _FOLLOW_UPS.get(self.method, "none")

    @property
    def warps(self) -> tuple[float, ...]:
        """Whole steps from 1, without 1 itself."""
        below = math.floor((1 - self.lowest) / self.step + 1e-6)
        above = math.floor((self.highest - 1) / self.step + 1e-6)
        return tuple(round(1 + n * self.step, 6) for n in range(-below, above + 1) if n)

    def validate(self, key: str) -> None:
        check_settings(key, self, ["step"], ["min_frames"])
        check_choice(f"{key}.method", self.method, ("none", "search", "classifier", *_FOLLOW_UPS))
        check_choice(f"{key}.by", self.by, GROUPS)
        check_choice(f"{key}.follow_up", self.follow_up or "none", ("none", "offset", "diagonal"))
        low, high = _WARP_LIMITS
        require(
            low <= self.lowest <= 1 <= self.highest <= high,
            f"{key}.lowest and {key}.highest are {self.lowest:g} and {self.highest:g}, but must be "
            f"from {low:g} to 1, and from 1 to {high:g}.",
        )
        require(
            (self.highest - self.lowest) / self.step < _MOST_WARPS and self.warps,
            f"{key}.step is {self.step:g}, but must give from 2 to {_MOST_WARPS} warps.",
        )
        require(
            self.method != "none" or not self.at_iterations,
            f"{key}.at_iterations is set, but {key}.method is none. Choose one, such as search.",
        )


@dataclass
class RegressionConfig:
    """Transforms for classes of pdfs, which decoding estimates last."""

    method: str = "none"  # "mllr" or "mllr_offset" on the means, or "fmllr" on the features
    classes: int = 32  # at most
    class_frames: float = 3000.0  # that a class needs for a transform of its own

    def validate(self, key: str) -> None:
        check_settings(key, self, ["classes"], ["class_frames"])
        check_choice(f"{key}.method", self.method, ("none", "mllr", "mllr_offset", "fmllr"))
        require(self.classes <= 1024, f"{key}.classes is {self.classes}, but must be at most 1024.")


def check_confidence(key: str, value: float) -> None:
    require(0 <= value < 1, f"{key}.min_confidence is {value}, but must be from 0 to less than 1.")

"""The settings of a stage's Gaussian mixtures."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from asrkit.errors import check_choice, check_settings, require

COVARIANCES = ("diagonal", "full", "state", "global")


class UpdateOptions(NamedTuple):
    min_occupancy: float = 10.0  # a Gaussian with fewer frames is removed, unless it is the last
    variance_floor: float = 0.001  # as a share of the variance of all the data
    variance_prior: float = 0.0  # frames' worth of its pdf's variance that a Gaussian is given
    pooling: str | None = None  # diagonal variances are shared within a "state", or are "global"
    diagonal_prior: float = 100.0  # frames' worth of no correlation that a full covariance is given


@dataclass
class MixtureConfig:
    gaussians: int = 10000  # in all, roughly; every pdf gets one in any case
    growth_iterations: int = 11  # the number of Gaussians rises evenly over these
    power: float = 0.25  # a pdf's share goes with its frames to this power
    frames_per_gaussian: float = 20.0  # a pdf grows only while it has this many
    min_frames: float = 10.0  # a Gaussian with fewer is removed
    variance_floor: float = 0.001  # as a share of the variance of all the data
    variance_prior: float = 0.0  # frames' worth of its pdf's variance that a Gaussian is given
    covariance: str = "diagonal"  # or "full"; or pooled within each "state", or "global"
    diagonal_prior: float = 100.0  # frames' worth of no correlation that a full covariance is given

    @property
    def is_diagonal(self) -> bool:
        return self.covariance != "full"

    def update_options(self) -> UpdateOptions:
        pooling = self.covariance if self.covariance in ("state", "global") else None
        return UpdateOptions(
            self.min_frames, self.variance_floor, self.variance_prior, pooling, self.diagonal_prior
        )

    def validate(self, key: str, iterations: int) -> None:
        check_settings(
            key,
            self,
            ["gaussians", "growth_iterations", "frames_per_gaussian", "min_frames"],
            ["power", "variance_floor", "variance_prior", "diagonal_prior"],
        )
        check_choice(f"{key}.covariance", self.covariance, COVARIANCES)
        require(
            self.is_diagonal or iterations > 1,
            f"{key}.covariance is full, but the stage's only iteration trains the diagonal model "
            "that full covariances start from. Give it 2 iterations or more.",
        )


@dataclass
class EbwConfig:
    """A discriminative update. More of any number makes its steps smaller."""

    constant: float = 2.0  # E: a parameter resists change by this many times its rivals' frames
    smoothing_frames: float = 200.0  # I-smoothing, of each Gaussian towards what it was
    weight_smoothing_frames: float = 50.0  # the same for weights, and for an SGMM's vectors
    covariances: bool = True  # whether they are updated as well as the means
    weights: bool = True  # the same

    def scaled(self, factor: float) -> "EbwConfig":
        sizes = "constant", "smoothing_frames", "weight_smoothing_frames"
        return replace(self, **{name: factor * getattr(self, name) for name in sizes})

    def validate(self, key: str) -> None:
        check_settings(key, self, ["constant"], ["smoothing_frames", "weight_smoothing_frames"])

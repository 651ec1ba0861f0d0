"""The settings of a stage's Gaussian mixtures."""

from dataclasses import dataclass

from asrkit.errors import check_settings
from asrkit.gmm.update import UpdateOptions


@dataclass
class MixtureConfig:
    gaussians: int = 10000  # in all, roughly; every pdf gets one in any case
    growth_iterations: int = 11  # the number of Gaussians rises evenly over these
    power: float = 0.25  # a pdf's share goes with its frames to this power
    frames_per_gaussian: float = 20.0  # a pdf grows only while it has this many
    min_frames: float = 10.0  # a Gaussian with fewer is removed
    variance_floor: float = 0.001  # as a share of the variance of all the data
    variance_prior: float = 0.0  # frames' worth of its pdf's variance that a Gaussian is given

    @property
    def is_diagonal(self) -> bool:
        return True

    def update_options(self) -> UpdateOptions:
        return UpdateOptions(self.min_frames, self.variance_floor, self.variance_prior)

    def validate(self, key: str, iterations: int) -> None:
        check_settings(
            key,
            self,
            ["gaussians", "growth_iterations", "frames_per_gaussian", "min_frames"],
            ["power", "variance_floor", "variance_prior"],
        )

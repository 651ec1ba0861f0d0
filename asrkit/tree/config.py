"""The settings of state tying."""

from dataclasses import dataclass
from pathlib import Path

from asrkit.errors import check_settings, require

MAX_CONTEXT_WIDTH = 9


@dataclass
class TreeConfig:
    width: int = 3  # phones in a context window; 1 trains monophones, without a tree
    centre: int | None = None  # the modelled phone's place in it, from 0; by default the middle
    leaves: int = 2000  # at most; every phone gets one in any case
    min_gain: float = 300.0  # in log-likelihood, that a split must bring
    min_frames: float = 20.0  # in a leaf

    def files(self) -> list[Path]:
        """Those that the settings name, whose contents decide whether a stage is up to date."""
        return []

    def validate(self, key: str) -> None:
        check_settings(key, self, ["width", "leaves"], ["min_gain", "min_frames"])
        require(
            self.width <= MAX_CONTEXT_WIDTH and 0 <= (self.centre or 0) < self.width,
            f"{key}.width must be at most {MAX_CONTEXT_WIDTH}, and its centre from 0 to one "
            "less than the width.",
        )

"""The settings of the phones' HMMs."""

from dataclasses import dataclass
from pathlib import Path

from asrkit.errors import check_settings


@dataclass
class HmmConfig:
    states: int = 3  # in each speech phone, left to right
    silence_states: int = 5  # in each silence phone
    self_loop_scale: float = 0.3  # on the log probabilities of staying in a state and leaving it

    def files(self) -> list[Path]:
        """Those that the settings name, whose contents decide whether a stage is up to date."""
        return []

    def validate(self) -> None:
        check_settings("hmm", self, ("states", "silence_states"), ("self_loop_scale",))

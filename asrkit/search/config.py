"""The settings of decoding."""

from dataclasses import asdict, dataclass

from asrkit.errors import check_settings, require


@dataclass
class SearchConfig:
    backend: str = "auto"  # the engine: "native", "k2", or "auto" for k2 on a GPU that has it
    memory_mb: int = 4000  # roughly what k2 may use for one batch
    lm_weight: float = 14.0  # acoustic scores are divided by it
    word_penalty: float = 0.0  # taken from a path's score for each word
    beam: float = 13.0  # how far behind the best a path may fall, after that division
    lattice_beam: float = 6.0  # the same, for paths that stay in the lattice
    max_active: int = 7000  # states that go on to the next frame
    adaptation_passes: int = 2  # times a speaker-adapted model decodes only to estimate fMLLR
    adaptation_beam: float = 10.0  # the beam of those passes

    def portable(self) -> dict[str, float]:
        """The settings that belong to a model, without those that suit a machine."""
        return {k: v for k, v in asdict(self).items() if k not in ("backend", "memory_mb")}

    def validate(self) -> None:
        positive = (
            "memory_mb",
            "lm_weight",
            "beam",
            "max_active",
            "adaptation_passes",
            "adaptation_beam",
        )
        check_settings("search", self, positive=positive, not_negative=("lattice_beam",))
        require(
            self.lm_weight >= 0.01,
            f"search.lm_weight is {self.lm_weight}, but must be 0.01 or more.",
        )
        require(self.max_active < 1 << 31, "search.max_active must be less than 2147483648.")

"""The settings of sequence training that hold for any acoustic model."""

from dataclasses import dataclass

from asrkit.errors import check_choice, check_settings, require

CRITERIA = ("mmi", "mpe", "smbr")


@dataclass
class CriterionConfig:
    name: str = "mmi"  # or "mpe" and "smbr", which count frames with the right phone and pdf
    boost: float = 0.2  # that MMI adds to a path for each frame of a wrong phone; 0 is plain MMI
    acoustic_scale: float = 0.07
    drop_frames: bool = True  # MMI ignores frames at which the lattice all but lacks the reference

    def validate(self, key: str) -> None:
        check_settings(key, self, ["acoustic_scale"], ["boost"])
        check_choice(f"{key}.name", self.name, CRITERIA)


@dataclass
class DenominatorConfig:
    """The search for competing paths, with a unigram model of the training transcripts."""

    acoustic_scale: float = 0.04  # low, so that even a model's own training speech has rivals
    beam: float = 10.0
    lattice_beam: float = 7.0
    max_active: int = 2000

    def validate(self, key: str) -> None:
        check_settings(key, self, ["acoustic_scale", "beam", "lattice_beam", "max_active"])
        require(self.max_active < 1 << 31, f"{key}.max_active must be less than 2147483648.")


@dataclass
class LatticeFreeConfig:
    leak: float = 0.1  # the weight with which a competing path may jump to any state
    long_histories: int = 2000  # of three phones, in the denominator; the others have two

    def validate(self, key: str) -> None:
        check_settings(key, self, not_negative=["long_histories"])
        require(1e-5 <= self.leak <= 1, f"{key}.leak is {self.leak}, but must be from 1e-5 to 1.")

"""How far adaptation got for each speaker, and telling the user where it fell short."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from asrkit.errors import some_of
from asrkit.transforms.fmllr import FORMS

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """Speakers are those of a batch, by number."""

    shortfalls: dict[int, str] = field(default_factory=dict)  # what each got, if not everything
    warps: np.ndarray | None = None  # [utterances]: the factor, or the exponential transform's t
    gain: float = 0.0  # in log-likelihood, summed over all frames
    frames: float = 0.0  # weighted

    @classmethod
    def of_forms(
        cls, speakers: np.ndarray, forms: np.ndarray, wanted: int, prefix: str = ""
    ) -> "Outcome":
        """A speaker who has several transforms is named with the weakest."""
        short = np.flatnonzero(forms < wanted)
        weakest_last = short[np.argsort(-forms[short], kind="stable")].tolist()
        return cls({int(speakers[each]): prefix + FORMS[forms[each]] for each in weakest_last})

    def then(self, later: "Outcome") -> "Outcome":
        shortfalls = dict(self.shortfalls)
        for speaker, got in later.shortfalls.items():
            shortfalls[speaker] = f"{shortfalls[speaker]}, {got}" if speaker in shortfalls else got
        warps = self.warps if later.warps is None else later.warps
        return Outcome(shortfalls, warps, self.gain + later.gain, max(self.frames, later.frames))

    def backed_off(self, names: Sequence[str]) -> dict[str, str]:
        return {names[speaker]: got for speaker, got in sorted(self.shortfalls.items())}


def warn_of_backing_off(step: str, forms: dict[str, str]) -> None:
    if forms:
        speakers = some_of(f"{speaker} ({form})" for speaker, form in forms.items())
        logger.warning("%s: too little speech to adapt in full: %s", step, speakers)

"""How well confidences tell right words from wrong ones.

Hanley and McNeil (1982), "The meaning and use of the area under a receiver operating
characteristic (ROC) curve".
"""

from collections.abc import Sequence

import numpy as np


def confidence_auc(
    confidences: Sequence[float] | np.ndarray, is_right: Sequence[bool] | np.ndarray
) -> float | None:
    """The chance that a right word is more confident than a wrong one, a tie counting as half.

    None unless there are words of both kinds.
    """
    values, mask = np.asarray(confidences, float), np.asarray(is_right, bool)
    right, wrong = values[mask], np.sort(values[~mask])
    if not len(right) or not len(wrong):
        return None
    below, not_above = np.searchsorted(wrong, right, "left"), np.searchsorted(wrong, right, "right")
    return float((below + not_above).mean() / (2 * len(wrong)))

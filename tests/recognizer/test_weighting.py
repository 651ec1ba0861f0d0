import numpy as np
import torch

from asrkit.acoustic.adaptation.estimation import trusted
from asrkit.seam import Posteriors


def test_adaptation_learns_nothing_from_a_path_that_is_stuck_in_one_state():
    pdfs = np.repeat([1, 2, 1, 2], [80, 30, 80, 400])
    found = Posteriors.build(np.arange(590), pdfs, np.full(590, 0.9), 3, torch.device("cpu"))
    assert sorted(trusted(found, np.array([0])).frames.tolist()) == list(range(190))

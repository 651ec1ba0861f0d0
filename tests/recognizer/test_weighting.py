import numpy as np
import torch

from asrkit.acoustic.adaptation.weighting import trusted
from asrkit.model.folder import load_model
from asrkit.seam import Posteriors


def test_adaptation_learns_nothing_from_a_path_that_is_stuck_in_one_state(tiny_run):
    model = load_model(tiny_run / "tri3/model", torch.device("cpu"))
    count = model.acoustic.num_pdfs
    first, second = np.setdiff1d(np.arange(count), model.silence_pdfs)[:2]
    pdfs = np.repeat([first, second, first, second], [80, 30, 80, 400])
    found = Posteriors.build(np.arange(590), pdfs, np.full(590, 0.9), count, model.device)
    assert sorted(trusted(model, found, 0.0, 0.0).frames.tolist()) == list(range(190))

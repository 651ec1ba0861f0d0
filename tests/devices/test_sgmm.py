"""SGMMs and discriminative training: their stages, and their decoding."""

import numpy as np

from tests.recipes.harness import SEQUENCE_STAGES, SGMM_STAGES, asrkit, scores, sgmm_command
from tests.recipes.test_sgmm import curve


def test_every_stage_runs_near_the_cpus_results(device, tiny_corpus, sgmm_run, after_gmms):
    command = sgmm_command(tiny_corpus, after_gmms, f"device={device}", "jobs=1")
    asrkit(*command).succeeded()
    runs = after_gmms, sgmm_run
    for stage in *SGMM_STAGES, *SEQUENCE_STAGES:
        np.testing.assert_allclose(*(curve(run, stage) for run in runs), rtol=0.03, atol=0.05)
        np.testing.assert_allclose(*(scores(run, stage)["wer"] for run in runs), atol=6)

"""Every kind of adaptation: its training, its decoding, and `asrkit adapt`."""

import shutil

import numpy as np

from tests.recipes.harness import ADAPTING_STAGES, adapting_command, asrkit, history, scores


def test_every_stage_runs_near_the_cpus_results(device, tiny_corpus, adapting_run, after_gmms):
    command = adapting_command(tiny_corpus, after_gmms, f"device={device}", "jobs=1")
    asrkit(*command).succeeded()
    runs = after_gmms, adapting_run
    for stage in ADAPTING_STAGES:
        curves = ([row["log_likelihood"] for row in history(run, stage)] for run in runs)
        np.testing.assert_allclose(*curves, rtol=0.03)
        np.testing.assert_allclose(*(scores(run, stage)["wer"] for run in runs), atol=5)


def test_adapting_a_model_gains_what_it_does_on_the_cpu(
    device, tiny_corpus, tiny_run, tmp_path, monkeypatch
):
    monkeypatch.setattr("asrkit.gmm.precision.has_bfloat16", lambda: False)  # which no GPU takes
    audio, gains = shutil.copytree(next(tiny_corpus.glob("wav/*/f2")), tmp_path / "f2"), []
    for name in "cpu", str(device):
        flags = "--unsupervised", "--method", "fmllr,mllr,map", "--device", name
        command = "adapt", tiny_run / "tri3/model", audio, "--out", tmp_path / name[:3], *flags
        lines = asrkit(*command).succeeded().messages.splitlines()
        gains.append(
            [float(line.split("gains ")[1].split()[0]) for line in lines if ": gains " in line]
        )
    np.testing.assert_equal(len(gains[0]), 3)
    np.testing.assert_allclose(*gains, atol=0.03)

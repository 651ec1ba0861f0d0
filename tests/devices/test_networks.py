"""Networks: their stages, and their decoding."""

from tests.recipes.harness import NETWORK_STAGES, asrkit, history, network_command, scores


def test_every_stage_learns_as_on_the_cpu(device, tiny_corpus, network_run, after_gmms):
    command = network_command(tiny_corpus, after_gmms, f"device={device}", "jobs=1")
    asrkit(*command).succeeded()
    for stage in NETWORK_STAGES:
        ours, theirs = (history(run, stage)[-1]["loss"] for run in (after_gmms, network_run))
        assert abs(ours - theirs) < 0.3 and scores(after_gmms, stage)["wer"] < 25

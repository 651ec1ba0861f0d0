"""Networks: their stages, and their decoding."""

from tests.devices.round_trips import RoundTrips
from tests.recipes.harness import NETWORK_STAGES, asrkit, history, network_command, scores


def test_every_stage_learns_as_on_the_cpu(device, tiny_corpus, network_run, tmp_path):
    command = network_command(tiny_corpus, tmp_path, f"device={device}", "jobs=1")
    with RoundTrips() as trips:  # only this far, as counting doubles the time
        asrkit(*command, "until=mono").succeeded()
    assert trips.operations
    asrkit(*command).succeeded()
    for stage in NETWORK_STAGES:
        ours, theirs = (history(run, stage)[-1]["loss"] for run in (tmp_path, network_run))
        assert abs(ours - theirs) < 0.3 and scores(tmp_path, stage)["wer"] < 25

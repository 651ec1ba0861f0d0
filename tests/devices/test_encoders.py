"""Heads on pretrained encoders: their stages, and their decoding."""

from tests.encoder.runs import ENCODER_STAGES, encoder_command
from tests.recipes.harness import asrkit, history, scores


def test_every_stage_learns_as_on_the_cpu(
    device, tiny_corpus, random_encoder, encoder_run, after_gmms
):
    asrkit(
        *encoder_command(tiny_corpus, after_gmms, random_encoder, f"device={device}")
    ).succeeded()
    for stage in ENCODER_STAGES:
        ours, theirs = (history(run, stage)[-1]["loss"] for run in (after_gmms, encoder_run))
        assert abs(ours - theirs) < 0.3 and scores(after_gmms, stage)["wer"] < 25

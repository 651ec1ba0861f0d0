"""Every kind of stage, from audio to words."""

from unittest.mock import patch

import numpy as np
import pytest

from asrkit import Recognizer
from asrkit.training import stages
from tests.devices.round_trips import RoundTrips
from tests.recipes.harness import STAGES, audio_of, history, run_tiny, said, scores


class Stopped(BaseException):
    pass


def stopping_in(stage, iteration):
    def track(items, name, *_):
        for item in items:
            if (name, item) == (stage, iteration):
                raise Stopped
            yield item

    return patch.object(stages, "track", track)


def assert_near(out, expected):
    """Rounding moves a few frames and splits, and training carries that on."""
    for stage in STAGES:
        curves = ([row["log_likelihood"] for row in history(run, stage)] for run in (out, expected))
        np.testing.assert_allclose(*curves, rtol=0.01)
        np.testing.assert_allclose(*(scores(run, stage)["wer"] for run in (out, expected)), atol=5)


def test_a_recipe_runs_and_resumes_near_the_cpus_results(device, tiny_corpus, tiny_run, tmp_path):
    command = tiny_corpus, tmp_path, f"device={device}", "jobs=2"
    with stopping_in("tri3", 3), pytest.raises(Stopped), RoundTrips() as trips:
        run_tiny(*command).succeeded()
    assert trips.operations
    assert "tri3: resuming after iteration 2" in run_tiny(*command).succeeded().messages
    assert_near(tmp_path, tiny_run)


@pytest.mark.parametrize("stage", STAGES)
def test_a_model_transcribes_as_on_the_cpu(device, tiny_corpus, tiny_run, stage):
    here, there = (Recognizer.load(tiny_run / stage / "model", each) for each in ("cpu", device))
    for utterance in list(said(tiny_corpus, "test"))[::4]:
        file = audio_of(tiny_corpus, utterance)
        with RoundTrips() as trips:
            found = there.transcribe(file)
        assert trips.operations
        assert found.words
        np.testing.assert_equal(found.text, here.transcribe(file).text)

import numpy as np

from tests.devices.round_trips import RoundTrips
from tests.recipes.harness import asrkit, history, scores
from tests.recipes.test_hmms import own_command, own_hmms


def test_own_topologies_and_a_global_root_train_as_on_the_cpu(device, tiny_corpus, tmp_path):
    with RoundTrips() as trips:
        asrkit(*own_command(tiny_corpus, tmp_path, f"device={device}")).succeeded()
    assert trips.operations
    runs = tmp_path, own_hmms(tiny_corpus)
    curves = ([row["log_likelihood"] for row in history(run, "tri1")] for run in runs)
    np.testing.assert_allclose(*curves, rtol=0.01)
    np.testing.assert_allclose(*(scores(run, "tri1")["wer"] for run in runs), atol=5)

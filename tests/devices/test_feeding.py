"""What keeps a device busy: full batches, few launches, and the host's work beside it."""

import threading
from unittest.mock import patch

import numpy as np
import pytest
import torch

from asrkit import Recognizer, devices, register_node
from asrkit.decoding.decoder import Decoder
from asrkit.gmm.statistics import frame_targets
from asrkit.nnet.config import NetworkConfig
from asrkit.nnet.model import Network
from asrkit.nnet.scores import NetworkScores
from asrkit.recognizer import transcription
from asrkit.search.tensor.graphs import DeviceGraphs
from asrkit.transforms.fmllr import FULL, FmllrOptions, FmllrStats, estimate_fmllr
from tests.devices.round_trips import RoundTrips
from tests.devices.work import Inputs
from tests.recipes.harness import audio_of, history, run_tiny, said


class LooksAtAll(torch.nn.Linear):
    def forward(self, windows):
        return super().forward(windows - windows.mean(1, keepdim=True))


NETWORKS = {
    "tdnn": NetworkConfig(kind="tdnn", layers=3, width=16),
    "module": NetworkConfig(kind="module", module="looks_at_all", context=0),
}


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_network_scores_a_batch_at_once_as_the_cpu_scores_each_utterance(device, kind):
    register_node("looks_at_all", LooksAtAll)
    torch.manual_seed(0)
    network, operations = Network(NETWORKS[kind], 5, np.ones(7, int)).eval(), []
    for copies in 1, 10:
        lengths = np.tile([30, 1100, 0, 25, 1, 30], copies)
        features = torch.randn(lengths.sum(), 5)
        frames = np.random.default_rng(0).integers(len(features), size=300)
        asked = [(slice(None), None), (frames, np.array([5, 2]))]
        expected = [NetworkScores(network.cpu(), features, lengths).block(*each) for each in asked]
        scores = NetworkScores(network.to(device), features.to(device), lengths)
        with RoundTrips() as trips:
            found = [scores.block(*asked[0])]
        found.append(scores.block(*asked[1]))
        torch.testing.assert_close([each.cpu() for each in found], expected, atol=5e-3, rtol=0)
        operations.append(trips.operations)
    np.testing.assert_array_less(operations[1], 1.2 * operations[0])


def test_an_fmllr_solve_is_a_few_copies(device):
    def solve(place):
        inputs = Inputs.on(place)
        features = inputs.batch.features
        targets = frame_targets(inputs.gmm, features, inputs.posteriors)
        stats = FmllrStats.gather(features, targets, inputs.batch.speaker_frames)
        with RoundTrips() as trips:
            return estimate_fmllr(stats, FmllrOptions()), trips

    (found, trips), (expected, _) = solve(device), solve(torch.device("cpu"))
    assert found.transforms.device == device and found.forms.tolist() == [FULL] * 2
    torch.testing.assert_close(found.transforms.cpu(), expected.transforms, atol=1e-2, rtol=0)
    np.testing.assert_array_less(trips.operations, 10)


def test_the_first_solve_on_a_device_is_made_alone_when_it_is_chosen(device):
    devices._prepare.cache_clear()
    with patch.object(torch.linalg, "inv_ex", wraps=torch.linalg.inv_ex) as solve:
        for _ in range(2):
            devices.find_device(device)
    assert [call.args[0].device for call in solve.call_args_list] == [device]


def test_batches_are_read_searched_and_made_words_on_three_threads(device, tiny_corpus, tiny_run):
    files = [audio_of(tiny_corpus, name) for name in said(tiny_corpus, "test")][:4]
    expected = Recognizer.load(tiny_run / "tri1/model").transcribe(files)
    recognizer, threads = Recognizer.load(tiny_run / "tri1/model", device), {}

    def watched(owner, name):
        def run(*arguments, real=getattr(owner, name), **keywords):  # noqa: B008
            threads.setdefault(name, set()).add(threading.get_ident())
            return real(*arguments, **keywords)

        return patch.object(owner, name, run)

    with (
        patch.object(transcription, "batch_frames", return_value=300),
        watched(transcription, "read_pieces"),
        watched(Decoder, "lattices"),
        watched(Decoder, "into_words"),
    ):
        found = recognizer.transcribe(files, jobs=1)
    assert [each.text for each in found] == [each.text for each in expected]
    assert len(set.union(*threads.values())) == 3, threads


def test_training_uploads_a_shards_graphs_once_for_all_realignments(
    tiny_corpus, tiny_run, tmp_path
):
    with patch.object(DeviceGraphs, "upload", wraps=DeviceGraphs.upload) as upload:
        run_tiny(tiny_corpus, tmp_path, "search.backend=tensor", "until=mono").succeeded()
    assert upload.call_count == 3  # two shards, and HCLG
    curves = (
        [row["log_likelihood"] for row in history(run, "mono")] for run in (tmp_path, tiny_run)
    )
    np.testing.assert_allclose(*curves, rtol=1e-3)

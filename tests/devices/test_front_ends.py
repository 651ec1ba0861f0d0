import numpy as np
import torch

from asrkit import Recognizer
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from tests.devices.round_trips import RoundTrips
from tests.oracles.front_end import speech_like
from tests.oracles.nodes import every_kind, register_all
from tests.recipes.harness import audio_of, run_tiny

WAVEFORMS = [torch.from_numpy(speech_like(size)) for size in (4000, 100, 2500)]


def test_warped_plp_and_voicing_never_wait_for_the_device(device):
    extractor = FeatureExtractor(FeatureConfig(kind="plp", voicing=True), [0.9, 1.1])
    expected, _ = extractor(WAVEFORMS)
    extractor, waveforms = extractor.to(device), [each.to(device) for each in WAVEFORMS]
    with RoundTrips() as trips:
        found, _ = extractor(waveforms)
    assert trips.operations and not trips.found
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-3)


def test_every_node_computes_as_on_the_cpu(device, tmp_path):
    register_all()
    nodes = every_kind(tmp_path) | {"more": {"kind": "external", "columns": 1}}
    nodes["all"]["input"].append("more")
    external = [{"more": np.ones((frames, 1), np.float32)} for frames in (23, 0, 14)]
    extractor = FeatureExtractor(FeatureConfig(kind="network", nodes=nodes), [0.9])
    expected, _ = extractor(WAVEFORMS, external)
    for moved in extractor.to(device), extractor.with_warps([0.9]):  # the second reads the cache
        found, _ = moved([each.to(device) for each in WAVEFORMS], external)
        assert found.device == device
        np.testing.assert_allclose(found.cpu(), expected, atol=1e-3)


def test_the_shipped_network_trains_and_transcribes(device, tiny_corpus, tmp_path):
    overrides = (
        f"device={device}",
        "features=network",
        "until=mono",
        "jobs=1",
        "stages.mono.iterations=3",
    )
    run_tiny(tiny_corpus, tmp_path, *overrides).succeeded()
    model, path = tmp_path / "mono/model", audio_of(tiny_corpus, "f2-001")
    here, there = (Recognizer.load(model, each).transcribe(path).text for each in ("cpu", device))
    assert here
    np.testing.assert_equal(there, here)

"""PLP, voicing and warping."""

import numpy as np
import pytest
import torch

from asrkit.errors import AsrkitError
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from tests.oracles import front_end as equations
from tests.oracles.front_end import speech_like

WAVEFORM = speech_like(12000)
WARPS = np.linspace(0.8, 1.2, 21).round(2).tolist()


def extract(waveform=WAVEFORM, warps=(), **settings):
    extractor = FeatureExtractor(FeatureConfig(**{"dither": 0.0} | settings), warps)
    return extractor([torch.from_numpy(waveform)])[0].numpy()


@pytest.mark.parametrize("warp", [1.0, 0.8, 0.94, 1.2])
@pytest.mark.parametrize(("kind", "tolerance"), [("mfcc", 5e-4), ("plp", 5e-5)])
def test_equals_the_equations(kind, tolerance, warp):
    found, oracle = extract(kind=kind, warp=warp), getattr(equations, kind)
    np.testing.assert_allclose(found, oracle(WAVEFORM, warp), atol=tolerance, rtol=0)
    assert abs(found - oracle(WAVEFORM, warp + 0.01)).max() > 100 * tolerance


def test_plp_may_have_more_poles_than_cepstra():
    expected = equations.plp(WAVEFORM, 1.0, order=18)
    np.testing.assert_allclose(extract(kind="plp", lpc_order=18), expected, atol=5e-5, rtol=0)


@pytest.mark.parametrize(
    "settings", [{"kind": "mfcc"}, {"kind": "plp"}, {"kind": "fbank"}], ids=str
)
@pytest.mark.parametrize("more", [{}, {"use_energy": True, "voicing": True}], ids=str)
def test_each_copy_is_the_features_of_its_warp(settings, more):
    plain = extract(warp=1.05, **settings, **more)
    copies = extract(warps=WARPS, warp=1.05, **settings, **more).reshape(len(plain), 22, -1)
    np.testing.assert_array_equal(copies[:, 0], plain)
    for index in 0, 7, 20:
        expected = extract(warp=1.05 * WARPS[index], **settings, **more)
        np.testing.assert_allclose(copies[:, 1 + index], expected, atol=5e-4, rtol=0)


def test_voicing_equals_the_equation_and_leaves_the_rest():
    found = extract(voicing=True)
    np.testing.assert_allclose(found[:, -1], equations.voicing(WAVEFORM), atol=1e-5, rtol=0)
    np.testing.assert_array_equal(found[:, :-1], extract())


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("snip_edges", [True, False])
def test_voicing_tells_a_buzz_from_noise(rate, snip_edges):
    buzz = (np.arange(rate // 2) % (rate // 125) * 100 / rate).astype(np.float32)
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, rate // 2).astype(np.float32)
    settings = {"voicing": True, "sample_rate": rate, "snip_edges": snip_edges}
    assert extract(buzz, **settings)[2:-2, -1].min() > 0.95
    assert extract(noise, **settings)[2:-2, -1].max() < 0.35


@pytest.mark.parametrize(
    "waveform",
    [
        np.zeros(900),
        np.full(900, 0.3),
        np.sin(np.arange(900)),
        (-1.0) ** np.arange(900),
        np.ones(400),
    ],
    ids=["zeros", "constant", "tone", "nyquist", "one frame"],
)
def test_degenerate_audio_gives_moderate_numbers(waveform):
    features = extract(waveform.astype(np.float32), [0.8], kind="plp", lpc_order=23, voicing=True)
    assert (abs(features) < 100).all()


@pytest.mark.parametrize(
    ("settings", "warps", "message"),
    [
        ({}, [1.0, 2.5], "a warp of 2.5 is out of range"),
        ({}, [-1.0], "a warp of -1 is out of range"),
        ({}, [float("nan")], "a warp of nan is out of range"),
        ({"warp": 1.5}, [1.5], "a warp of 2.25 is out of range"),
        ({"low_frequency": 125.0}, [0.9], "a warp of 0.9 does not fit.*warp_low"),
        ({"kind": "external"}, [0.9], "cannot be warped"),
        ({"kind": "external", "voicing": True}, [], "features.voicing is True"),
        ({"kind": "plp", "cepstra": 14}, [], "features.cepstra is 14.*lpc_order"),
        ({"kind": "plp", "lpc_order": 24}, [], "features.lpc_order is 24"),
    ],
)
def test_what_cannot_be_computed_is_named(settings, warps, message):
    with pytest.raises(AsrkitError, match=message):
        FeatureExtractor(FeatureConfig(**settings), warps)


def test_settings_are_stored_only_where_they_matter():
    usual = set(FeatureConfig().stored())
    assert not usual & {"lpc_order", "nodes"}
    assert set(FeatureConfig(lpc_order=14).stored()) == usual
    config = FeatureConfig(kind="plp", lpc_order=14, warp=0.9, voicing=True)
    assert FeatureConfig(**config.stored()) == config
    assert config.describe() == "13 plp and voicing at 16000 Hz, warped by 0.9"

from concurrent.futures import ThreadPoolExecutor

import kaldi_native_fbank as knf
import numpy as np
import pytest
import torch

from asrkit.errors import AsrkitError
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.io.audio import read_audio

OPTIONS = [
    {},
    {"window": "hann"},
    {"window": "hamming"},
    {"window": "blackman"},
    {"window": "rectangular"},
    {"remove_dc": False},
    {"preemphasis": 0.0, "window": "hamming"},
    {"fft_size": 400},
    {"snip_edges": False},
    {"snip_edges": False, "frame_length_ms": 16.0, "frame_shift_ms": 30.0},
    {"use_energy": True},
    {"lifter": 0.0, "cepstra": 40, "mel_bins": 40},
    {"low_frequency": 0.0, "high_frequency": -400.0},
    {"sample_rate": 8000, "low_frequency": 125.0, "high_frequency": 3800.0},
    {"sample_rate": 22050, "snip_edges": False},
]


def peer_features(config, waveform):
    is_mfcc = config.kind == "mfcc"
    options = knf.MfccOptions() if is_mfcc else knf.FbankOptions()
    frame, mel = options.frame_opts, options.mel_opts
    frame.samp_freq, frame.dither = config.sample_rate, config.dither
    frame.frame_length_ms, frame.frame_shift_ms = config.frame_length_ms, config.frame_shift_ms
    frame.remove_dc_offset, frame.preemph_coeff = config.remove_dc, config.preemphasis
    frame.window_type = config.window.replace("hann", "hanning")
    frame.round_to_power_of_two, frame.snip_edges = config.fft_size is None, config.snip_edges
    mel.num_bins = config.mel_bins
    mel.low_freq, mel.high_freq = config.low_frequency, config.high_frequency
    options.use_energy = config.use_energy
    if is_mfcc:
        options.num_ceps, options.cepstral_lifter = config.cepstra, config.lifter
    peer = (knf.OnlineMfcc if is_mfcc else knf.OnlineFbank)(options)
    peer.accept_waveform(config.sample_rate, (waveform * 32768).tolist())
    peer.input_finished()
    return np.array([peer.get_frame(frame) for frame in range(peer.num_frames_ready)])


def noise(samples, seed=0):
    return 0.1 * torch.randn(samples, generator=torch.Generator().manual_seed(seed))


def assert_like_peer(config, waveforms):
    extractor = FeatureExtractor(config)
    features, lengths = extractor(waveforms)
    expected = [peer_features(config, waveform) for waveform in waveforms]
    assert lengths.dtype == np.int64
    assert lengths.tolist() == [len(each) for each in expected]
    assert (features.dtype, features.shape[1]) == (torch.float32, extractor.dimension)
    joined = np.concatenate([each for each in expected if len(each)])
    np.testing.assert_allclose(features, joined, atol=3e-3, rtol=0)
    assert np.abs(features.numpy() - joined).mean() < 1e-4


@pytest.fixture(scope="module")
def speech(an4_root):
    paths = sorted(an4_root.glob("wav/an4_clstk/*/*.flac"))[::400]
    return [torch.from_numpy(read_audio(path, 16000)) for path in paths]


@pytest.mark.parametrize("kind", ["mfcc", "fbank"])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_equals_kaldi_on_speech(speech, kind, options):
    assert_like_peer(FeatureConfig(kind=kind, dither=0.0, **options), speech)


@pytest.mark.parametrize("snip_edges", [True, False])
def test_equals_kaldi_at_lengths_near_one_frame(snip_edges):
    sizes = [0, 1, 79, 80, 81, 239, 240, 399, 400, 401, 559, 560, 50000]
    config = FeatureConfig(dither=0.0, snip_edges=snip_edges)
    assert_like_peer(config, [noise(size, size) for size in sizes])


@pytest.mark.parametrize("fft_size", [401, 600, 2048])
def test_any_fft_size_samples_the_same_spectrum(fft_size):
    def log_energies(size):
        config = FeatureConfig(kind="fbank", dither=0.0, fft_size=size)
        return FeatureExtractor(config)([noise(8000)])[0] - np.log(size)

    np.testing.assert_allclose(log_energies(fft_size)[:, 8:], log_energies(512)[:, 8:], atol=0.1)


@pytest.mark.parametrize("dither", [1.0, 5.0])
def test_dither_has_the_spectrum_of_kaldis_and_never_repeats_a_frame(dither):
    config, silence = FeatureConfig(kind="fbank", dither=dither), torch.zeros(600000)
    features, _ = FeatureExtractor(config)([silence])
    np.testing.assert_allclose(features.mean(0), peer_features(config, silence).mean(0), atol=0.15)
    assert len(features.unique(dim=0)) == len(features)
    assert not silence.any()


def test_features_depend_only_on_the_waveform():
    waveforms = [noise(size, size) * 1e-3 for size in (5000, 100, 48000, 700)]
    alone = [FeatureExtractor(FeatureConfig())([waveform])[0] for waveform in waveforms]
    extractor, random_state = FeatureExtractor(FeatureConfig()), torch.get_rng_state()
    orders = [[0, 1, 2, 3], [3, 2, 1, 0], [2, 2, 0]] * 3
    with ThreadPoolExecutor(2) as pool:
        batches = pool.map(lambda order: extractor([waveforms[i] for i in order])[0], orders)
        for order, features in zip(orders, batches, strict=True):
            assert torch.equal(features, torch.cat([alone[i] for i in order]))
    assert torch.equal(random_state, torch.get_rng_state())


def test_digital_silence_without_dither_is_finite():
    features, _ = FeatureExtractor(FeatureConfig(dither=0.0, use_energy=True))([torch.zeros(800)])
    assert features.shape == (3, 13)
    assert features.isfinite().all()


@pytest.mark.parametrize("sizes", [[], [0], [399, 5]])
def test_a_batch_without_frames(sizes):
    features, lengths = FeatureExtractor(FeatureConfig())([torch.zeros(size) for size in sizes])
    assert features.shape == (0, 13)
    assert lengths.tolist() == [0] * len(sizes)


def test_runs_on_a_device_whose_data_cannot_be_read():
    extractor = FeatureExtractor(FeatureConfig(snip_edges=False, use_energy=True)).to("meta")
    features, lengths = extractor([torch.zeros(size, device="meta") for size in (1600, 0, 3200)])
    assert (features.device.type, features.shape) == ("meta", (30, 13))
    assert lengths.tolist() == [10, 0, 20]
    assert not extractor.state_dict()


@pytest.mark.parametrize("waveform", [torch.zeros(800, dtype=torch.int16), torch.zeros(1, 800)])
def test_refuses_what_is_not_one_channel_of_floats(waveform):
    with pytest.raises(ValueError, match="one channel of floats"):
        FeatureExtractor(FeatureConfig())([waveform])


def test_refuses_empty_mel_filters():
    with pytest.raises(AsrkitError, match=r"features\.mel_bins is 300.*features\.fft_size"):
        FeatureExtractor(FeatureConfig(mel_bins=300))

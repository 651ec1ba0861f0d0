"""Encoders against transformers' own, and the ways that their files can be wrong."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import soxr
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import load_file, save_file

from asrkit import AsrkitError
from asrkit.encoder import files
from asrkit.encoder.config import PretrainedConfig
from asrkit.encoder.pretrained import Encoder, count_embeddings, identify, windows
from asrkit.installation import Package
from benchmarks.gpu.encoders import write_random_whisper

CPU = torch.device("cpu")
SMALL = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "vocab_size": 8}
SMALL |= {"intermediate_size": 24, "conv_dim": [8] * 7, "num_conv_pos_embedding_groups": 2}
STABLE = {"do_stable_layer_norm": True, "feat_extract_norm": "layer", "conv_bias": True}


def encoder_of(name, **more):
    return Encoder(identify(PretrainedConfig(str(name), **more), CPU))


def sound(samples):
    random = np.random.default_rng(0)
    swell = 1.1 + np.sin(np.arange(samples) / 900)
    return torch.tensor(0.05 * swell * random.standard_normal(samples), dtype=torch.float32)


def normalized(embeddings):
    return torch.cat([torch.layer_norm(each[0], each.shape[2:]) for each in embeddings], dim=1)


@pytest.fixture
def folder(tmp_path):
    return write_random_whisper(tmp_path / "whisper")


@pytest.mark.parametrize("bins", [80, 128])
def test_whisper_on_30_seconds_is_that_of_transformers(bins, tmp_path):
    import transformers

    torch.manual_seed(0)
    sizes = {"d_model": 24, "encoder_layers": 3, "decoder_layers": 1, "encoder_ffn_dim": 40}
    config = transformers.WhisperConfig(num_mel_bins=bins, init_std=0.3, **sizes)
    theirs = transformers.WhisperForConditionalGeneration(config).eval()
    theirs.save_pretrained(tmp_path)
    waveform, extract = sound(480_000), transformers.WhisperFeatureExtractor(bins)
    mels = extract(waveform.numpy(), sampling_rate=16000, return_tensors="pt").input_features
    with torch.no_grad():
        embeddings = theirs.model.encoder(mels, output_hidden_states=True).hidden_states
    found = encoder_of(tmp_path, layers=[1, 2])(waveform.view(-1, 160))
    torch.testing.assert_close(found, normalized(embeddings[1:3]), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("wav2vec2", {}),
        ("wav2vec2", STABLE),  # XLS-R
        ("wav2vec2", STABLE | {"adapter_attn_dim": 4}),  # MMS
        ("hubert", {}),
        ("wavlm", {}),
        ("wavlm", STABLE),
    ],
)
def test_the_lower_layers_of_wav2vec2_are_those_of_the_whole_model(kind, more, tmp_path):
    import transformers

    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, initializer_range=0.3, **SMALL, **more)
    theirs = transformers.AutoModelForCTC.from_config(config).eval()
    theirs.save_pretrained(tmp_path)
    waveform = sound(16_000)
    padded = np.pad((waveform - waveform.mean()) / waveform.std(correction=0), 40)
    with torch.no_grad():
        embeddings = theirs(torch.tensor(padded)[None], output_hidden_states=True).hidden_states
    ours = encoder_of(tmp_path, layers=[1, 2], tuned_layers=1)
    assert len(ours.family.layers) == 2
    assert {name.split(".")[4] for name in ours.state_dict()} == {"1"}
    found = ours(waveform.view(-1, 160))
    torch.testing.assert_close(found, normalized(embeddings[1:3]), atol=1e-3, rtol=0)


def test_a_weight_norm_under_its_old_names_is_read_and_settings_name_no_code(tmp_path):
    import transformers

    transformers.Wav2Vec2Model(transformers.Wav2Vec2Config(**SMALL)).save_pretrained(tmp_path)
    before, path = encoder_of(tmp_path), tmp_path / "model.safetensors"
    old = {"parametrizations.weight.original0": "weight_g"}
    old |= {"parametrizations.weight.original1": "weight_v"}
    weights = {key: values.clone() for key, values in load_file(path).items()}
    for new, name in old.items():
        weights = {key.replace(new, name): values for key, values in weights.items()}
    assert sum(key.endswith(("weight_g", "weight_v")) for key in weights) == 2
    save_file(weights, path)
    code = dict.fromkeys(["attn_implementation", "_attn_implementation_internal"], "no/kernel")
    code["auto_map"] = {"AutoModel": "modeling.Model"}
    stated = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(stated | code))
    identity = identify(PretrainedConfig(str(tmp_path)), CPU)
    assert identity == before.identity
    edited = Encoder(replace(identity, architecture=identity.architecture | code))
    samples = sound(3200).view(-1, 160)
    assert torch.equal(edited(samples), before(samples))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(0, 2000), st.integers(1, 200), st.integers(0, 30))
def test_windows_cover_each_frame_once_and_fit_the_encoder(frames, kept, margin):
    longest, margin = 2 * kept + 4 * margin, 2 * margin
    found = list(windows(frames, longest, margin))
    numbers, embeddings = list(range(frames)), list(range(count_embeddings(frames)))
    assert [n for each in found for n in numbers[each.frames][each.kept]] == numbers
    assert [
        n for x in found for n in embeddings[x.frames.start // 2 :][x.kept_embeddings]
    ] == embeddings
    assert all(x.frames.start % 2 == 0 and len(numbers[x.frames]) <= longest for x in found)


@pytest.mark.parametrize("frames", [1, 2, 3, 3000, 3001, 5300])
def test_audio_of_any_length_has_an_embedding_for_every_two_frames(frames, folder):
    encoder = encoder_of(folder)
    embeddings = encoder(sound(160 * frames).view(-1, 160))
    assert embeddings.shape == ((frames + 1) // 2, encoder.width) and embeddings.isfinite().all()


def test_audio_at_8_khz_is_heard_as_if_resampled(folder):
    slow = soxr.resample(soxr.resample(sound(32_000).numpy(), 16000, 6000), 6000, 8000)
    slow *= np.hanning(len(slow)).astype(np.float32)
    encoder, fast = encoder_of(folder), soxr.resample(slow, 8000, 16000)
    expected = encoder(torch.tensor(fast).view(-1, 160))
    torch.testing.assert_close(
        encoder(torch.tensor(slow).view(-1, 80)), expected, atol=0.02, rtol=0
    )


def test_the_top_layers_are_tuned_by_default_only_on_a_gpu(folder):
    config = PretrainedConfig(str(folder))
    assert identify(config, CPU).tuned_layers == 0
    assert identify(config, torch.device("cuda")).tuned_layers == 2
    assert not encoder_of(folder).state_dict()


def edit_settings(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: (x / "model.safetensors").rename(x / "pytorch_model.bin"), "loads no pickle"),
        (lambda x: (x / "model.safetensors").write_bytes(b"version 1"), "weights are damaged"),
        (lambda x: (x / "config.json").unlink(), "no config.json"),
        (lambda x: (x / "config.json").write_text("{"), "config.json: this is damaged"),
        (lambda x: edit_settings(x, model_type="bert"), "is bert, and asrkit takes whisper"),
        (lambda x: edit_settings(x, d_model=None), "no number for d_model"),
        (lambda x: edit_settings(x, encoder_layers=9), "do not fit its config.json"),
        (shutil.rmtree, "no such folder"),
    ],
)
def test_bad_files_are_named(spoil, message, folder):
    spoil(folder)
    with pytest.raises(AsrkitError, match=f"{folder}.*{message}"):
        encoder_of(folder)


def test_layers_that_it_lacks_are_refused(folder):
    with pytest.raises(AsrkitError, match=r"has 3 layers, and pretrained\.layers is"):
        encoder_of(folder, layers=[2, 4])
    with pytest.raises(AsrkitError, match="tuned_layers is 3, and 2 layers are used"):
        encoder_of(folder, layers=[2], tuned_layers=3)


def test_other_weights_under_the_same_name_are_refused(folder):
    identity = encoder_of(folder).identity
    write_random_whisper(folder, seed=1)
    with pytest.raises(AsrkitError, match="not the weights that the model was trained with"):
        Encoder(identity)


def test_without_the_extra_or_a_network_the_message_names_the_fix(monkeypatch, tmp_path):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(AsrkitError, match=r"could not be downloaded.*--with-encoder"):
        encoder_of("openai/whisper-tiny")
    monkeypatch.setattr(files, "try_import", lambda _: Package())
    with pytest.raises(AsrkitError, match=r"pip install 'asrkit\[pretrained\]'"):
        encoder_of("openai/whisper-tiny")


def test_whisper_from_the_hub_is_pinned_and_then_needs_no_network(an4_root, monkeypatch):
    import transformers

    encoder = encoder_of("openai/whisper-tiny", layers=[2, 3])
    assert re.fullmatch("[0-9a-f]{40}", encoder.identity.revision)
    theirs = transformers.WhisperModel.from_pretrained("openai/whisper-tiny").encoder
    speech = soundfile.read(min(an4_root.glob("wav/*/*/*.flac")), dtype="float32")[0]
    waveform = np.resize(speech, 480_000)
    mels = transformers.WhisperFeatureExtractor()(
        waveform, sampling_rate=16000, return_tensors="pt"
    )
    with torch.no_grad():
        expected = normalized(
            theirs(mels.input_features, output_hidden_states=True).hidden_states[2:4]
        )
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    found = Encoder(encoder.identity)(torch.from_numpy(waveform).view(-1, 160))
    torch.testing.assert_close(found, expected, atol=0.01, rtol=0)

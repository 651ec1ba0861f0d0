import subprocess
import sys

import kaldi_native_fbank
import kaldiio
import numpy as np
import pytest
import soundfile
import torch

from asrkit.io.htk import parse_kind, read_htk
from asrkit.model.folder import load_model
from tests.recipes.harness import asrkit

RNG = np.random.default_rng(0)
VALUES = {name: RNG.normal(size=(20, 3)).astype(np.float32) for name in ("b", "../é:1", "a")}


def load(path):
    return dict(kaldiio.load_ark(str(path)))


def test_audio_gives_kaldis_features_and_bad_files_are_left_out(tmp_path):
    samples = RNG.integers(-9000, 9000, 4000).astype(np.int16)
    soundfile.write(tmp_path / "good.flac", samples, 16000)
    soundfile.write(tmp_path / "short.wav", samples[:100], 16000)
    soundfile.write(tmp_path / "zeros.wav", 0 * samples, 16000)
    (tmp_path / "text.wav").write_text("not audio")
    settings = "kind=fbank", "features.mel_bins=30", "dither=0"
    outcome = asrkit("features", tmp_path, tmp_path / "a.ark", *settings)
    outcome.refused("short.wav: too short", "text.wav", "left out: 2")
    options = kaldi_native_fbank.FbankOptions()
    options.frame_opts.dither, options.mel_opts.num_bins = 0, 30
    peer = kaldi_native_fbank.OnlineFbank(options)
    peer.accept_waveform(16000, samples.tolist())
    found = load(tmp_path / "a.ark")
    expected = [peer.get_frame(frame) for frame in range(peer.num_frames_ready)]
    np.testing.assert_allclose(found["good"], expected, atol=1e-3)
    assert found["zeros"].shape == (23, 30) and np.isfinite(found["zeros"]).all()


def test_a_chain_of_conversions_keeps_ids_and_values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kaldiio.save_ark("0.ark", VALUES)
    asrkit("features", "0.ark", "htk:1", "--htk-kind=FBANK_K", "--frame-shift=12.5").succeeded()
    asrkit("features", "htk:1", "htk:2", "--compress").succeeded()
    asrkit("features", "htk:2", "ark,t,scp:3.ark,3.scp").succeeded()
    asrkit("features", "scp:3.scp", "ark:4.ark", "--compress-as=cm2").succeeded()
    assert read_htk("2/a.htk")[1:] == (0.0125, parse_kind("FBANK_C_K"))
    assert (tmp_path / "4.ark").read_bytes().count(b"CM2 ") == len(VALUES)
    found = load("4.ark")
    assert set(found) == set(VALUES)
    for name, value in VALUES.items():
        np.testing.assert_allclose(found[name], value, atol=2e-4)


def test_pipes_without_torch(tmp_path):
    kaldiio.save_ark(str(tmp_path / "a.ark"), VALUES)
    content = original = (tmp_path / "a.ark").read_bytes()
    script = "import sys, asrkit.cli.main as m; sys.exit(m.main() or 'torch' in sys.modules)"
    for output in "ark,t:-", "-":
        command = [sys.executable, "-c", script, "features", "ark:-", output]
        content = subprocess.run(command, input=content, capture_output=True, check=True).stdout
    assert content == original


def test_bad_entries_are_named_and_a_damaged_archive_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kaldiio.save_ark("a.ark", {**VALUES, "nan": np.float32([[np.nan]])}, "a.scp")
    with (tmp_path / "a.scp").open("a") as file:
        file.write("gone gone.ark:3\nb a.ark:2\n")
    outcome = asrkit("features", "a.scp", "b.ark", "--compress")
    outcome.refused("nan: it has values", "line 5: gone.ark", '"b" is repeated', "left out: 3")
    assert list(load("b.ark")) == list(VALUES)
    (tmp_path / "a.ark").write_bytes((tmp_path / "a.ark").read_bytes()[:400])
    for output in "c.ark", "htk:c":
        asrkit("features", "a.ark", output).refused("a.ark, utterance ../é:1", "ends within")
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {".asrkit-written.jsonl", "a.ark", "a.scp", "b.ark"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.ark", "out"], "does not say what format"),
        (["a.ark", "a.ark"], "exists already"),
        (["a.ark", "htk:."], "exists already"),
        (["ark:cat a.ark |", "b.ark"], "--allow-commands"),
        (["a.ark", "ark,t:b", "--compress"], "text cannot be compressed"),
        (["a.ark", "b.ark", "kind=fbank"], "Drop kind=fbank"),
        (["a.ark", "b.ark", "--adapt"], "need a model"),
        (["a.ark", "htk:b", "--htk-kind=MFCC_X"], "not a kind"),
        (["a.wav", "b.ark", "melbins=3"], "Did you mean mel_bins?"),
        (["a.wav", "b.ark", "mel_bins=many"], "mel_bins=many"),
        (["a.wav", "b.ark", "cepstra=99"], "features.cepstra"),
        (["ark:empty", "b.ark"], "no usable utterance"),
    ],
)
def test_mistakes(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kaldiio.save_ark("a.ark", VALUES)
    (tmp_path / "empty").touch()
    asrkit("features", *arguments).refused(message)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.ark", "empty"]


def test_a_models_front_end(tiny_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cuts, utt2spk = tiny_run / "data/test.cuts.jsonl", tiny_run / "data/test.utt2spk"
    mono, sat = (tiny_run / stage / "model" for stage in ("mono", "tri3"))
    asrkit("features", cuts, "base.ark", "--model", mono, "--base").succeeded()
    asrkit("features", "base.ark", "deltas.ark", "--model", mono, "--utt2spk", utt2spk).succeeded()
    base, deltas, speakers = load("base.ark"), load("deltas.ark"), utt2spk.read_text().split()
    speakers = dict(zip(speakers[::2], speakers[1::2], strict=True))
    for name, speaker in speakers.items():
        mean = np.concatenate([base[n] for n in base if speakers[n] == speaker]).mean(0)
        assert deltas[name].shape == (len(base[name]), 39)
        np.testing.assert_allclose(deltas[name][:, :13], base[name] - mean, atol=1e-3)

    asrkit("features", cuts, "adapted.ark", "--model", sat, "--adapt").succeeded()
    asrkit("features", cuts, "plain.ark", "--model", sat).succeeded()
    plain, adapted = (np.concatenate([*load(f"{n}.ark").values()]) for n in ("plain", "adapted"))
    assert plain.shape[1] == load_model(sat, torch.device("cpu")).acoustic.gmm.dimension
    assert plain.shape == adapted.shape and abs(plain - adapted).mean() > 0.01
    asrkit("features", cuts, "no.ark", "--model", mono, "--adapt").refused("drop --adapt")

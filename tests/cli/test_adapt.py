import shutil

import numpy as np
import pytest
import soundfile

from asrkit import Recognizer
from tests.recipes.harness import asrkit, audio_of, said


@pytest.fixture(scope="module")
def muffled(tiny_corpus, tmp_path_factory):
    """Both test voices, played slowly and with noise: a sound that the model has never heard."""
    root, random = tmp_path_factory.mktemp("muffled"), np.random.default_rng(0)
    for name, text in said(tiny_corpus, "test").items():
        folder = root / ("held" if name.endswith(("5", "6")) else "given") / name[:2]
        folder.mkdir(parents=True, exist_ok=True)
        samples, _ = soundfile.read(audio_of(tiny_corpus, name))
        soundfile.write(
            folder / f"{name}.wav", samples + random.normal(0, 0.003, len(samples)), 14500
        )
        (folder / f"{name}.txt").write_text(text)
    return root


def fit(model, folder):
    """The mean confidence in the true words of recordings, each aligned on its own."""
    recognizer, files = Recognizer.load(model), sorted(folder.glob("*/*.wav"))
    results = (recognizer.align(file, file.with_suffix(".txt").read_text()) for file in files)
    return np.mean([word.confidence for result in results for word in result.words])


@pytest.mark.parametrize(
    ("stage", "flags"),
    [
        *(("tri2", f"--method={each}") for each in ("fmllr", "mllr", "mllr_offset", "map")),
        *(("tri3", each) for each in ("--jobs=1", "--unsupervised", "--method=fmllr,map")),
    ],
)
def test_other_recordings_of_the_kind_fit_better(stage, flags, muffled, tiny_run, tmp_path):
    model, out = tiny_run / stage / "model", tmp_path / "new"
    outcome = asrkit("adapt", model, muffled / "given", "--out", out, flags).succeeded()
    assert "gains" in outcome.messages and not outcome.output
    assert fit(out, muffled / "held") > fit(model, muffled / "held")
    assert asrkit("transcribe", out, muffled / "held").succeeded().output.count("\n") == 4


def test_a_model_with_every_step_keeps_them(muffled, adapting_run, tmp_path):
    model = adapting_run / "mllr/model"
    command = "adapt", model, muffled / "given", "--out", tmp_path / "new"
    asrkit(*command, "--method", "fmllr").refused("fast VTLN", "Choose mllr or map")
    asrkit(*command).succeeded()
    assert asrkit("info", tmp_path / "new").output == asrkit("info", model).output
    assert fit(tmp_path / "new", muffled / "held") > fit(model, muffled / "held")


def test_bad_recordings_are_left_out_and_little_speech_backs_off(muffled, tiny_run, tmp_path):
    for suffix in ".wav", ".txt":
        shutil.copy(muffled / f"held/f2/f2-005{suffix}", tmp_path)
    shutil.copy(tmp_path / "f2-005.wav", tmp_path / "wordy.wav")
    (tmp_path / "wordy.txt").write_text("SEVEN " * 300)
    (tmp_path / "broken.wav").write_text("not audio")
    (tmp_path / "broken.txt").write_text("ONE")
    command = "adapt", tiny_run / "tri2/model", tmp_path, "--out", tmp_path / "new"
    messages = asrkit(*command).succeeded().messages
    assert "left out 2" in messages and "wordy" in messages and "broken" in messages
    assert "MLLR: too little speech for a full transform, so: offset" in messages


def test_digital_silence_changes_nothing(muffled, tiny_run, tmp_path):
    padded = shutil.copytree(muffled / "held", tmp_path / "padded")
    for file in padded.glob("*/*.wav"):
        samples, rate = soundfile.read(file)
        soundfile.write(file, np.pad(samples, 3 * rate), rate)
    fits = []
    for corpus in muffled / "held", padded:
        asrkit(
            "adapt", tiny_run / "tri2/model", corpus, "--out", tmp_path / f"{corpus.name}.m"
        ).succeeded()
        fits.append(fit(tmp_path / f"{corpus.name}.m", muffled / "given"))
    assert fits[0] == pytest.approx(fits[1], abs=0.005)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "vtln"], "must be one of fmllr, mllr, mllr_offset, map"),
        (["--prior-frames", "0"], "more than 0"),
        (["--min-confidence", "nan"], "from 0 to under 1"),
        (["--jobs", "0"], "1 or more"),
    ],
)
def test_bad_flags(flags, message, muffled, tiny_run, tmp_path):
    command = "adapt", tiny_run / "tri2/model", muffled / "given", "--out", tmp_path / "new"
    asrkit(*command, *flags).refused(message)
    assert not list(tmp_path.iterdir())


def test_nothing_is_written_over_and_nothing_is_left_half_done(muffled, model_copy, tmp_path):
    asrkit("adapt", model_copy, muffled / "given", "--out", model_copy).refused("exists already")
    soundfile.write(tmp_path / "hiss.wav", np.random.default_rng(0).normal(0, 1e-3, 2000), 16000)
    command = (
        "adapt",
        model_copy,
        tmp_path / "hiss.wav",
        "--out",
        tmp_path / "new",
        "--unsupervised",
    )
    asrkit(*command).refused("too little speech")
    (model_copy / "graph.safetensors").unlink()
    asrkit(*command).refused("no decoding graph")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hiss.wav", "model"]

import shutil
from pathlib import Path

import jiwer
import kaldiio
import numpy as np
import pytest

from asrkit import AsrkitError, Recognizer
from tests.recipes.harness import asrkit, read_json, run_tiny, sentences, skipped

EXTERNAL = "features=external", "until=mono", "jobs=1"


@pytest.fixture(scope="module")
def directories(tiny_run, tmp_path_factory):
    """Kaldi directories `train` and `test` without audio, and `all.scp` for both."""
    root, lists = tmp_path_factory.mktemp("external"), []
    for name in "train", "test":
        table = f"ark,scp:{root / name}/feats.ark,{root / name}/feats.scp"
        asrkit("features", tiny_run / f"data/{name}.cuts.jsonl", table).succeeded()
        shutil.copy(tiny_run / f"data/{name}.txt", root / name / "text")
        shutil.copy(tiny_run / f"data/{name}.utt2spk", root / name / "utt2spk")
        lists.append((root / name / "feats.scp").read_text())
    (root / "all.scp").write_text("".join(lists))
    return root


@pytest.fixture(scope="module")
def external_run(directories, tiny_corpus):
    source = f"features.source=scp:{directories}/all.scp"
    run_tiny(tiny_corpus, directories / "run", *EXTERNAL, source).succeeded()
    return directories / "run"


def run_directory(corpus, directory, out, *overrides):
    [lexicon], [lm] = corpus.glob("etc/*.dic"), corpus.glob("etc/*.lm")
    inputs = "corpus.importer=auto", f"lexicon={lexicon}", f"lm={lm}"
    return run_tiny(directory, out, *EXTERNAL, *inputs, *overrides)


def test_our_own_features_give_the_usual_model(external_run, tiny_run):
    for name in "mono/model/parameters.safetensors", "mono/decode/test/hyp.txt":
        assert (external_run / name).read_bytes() == (tiny_run / name).read_bytes()
    usual, external = (read_json(run / "mono/model/model.json") for run in (tiny_run, external_run))
    assert set(external["features"]) - set(usual["features"]) == {"columns"}
    assert "13 external features" in asrkit("info", external_run / "mono/model").output


def test_a_model_that_a_release_stored_still_decodes_features(directories):
    model = Path(__file__).parents[1] / "recognizer/stored/v2-external"
    heard = sentences(asrkit("transcribe", model, directories / "test").succeeded().output)
    said = sentences((directories / "test/text").read_text())
    assert jiwer.wer(list(said.values()), [heard[name] for name in said]) < 0.15


def test_it_decodes_features(external_run, directories):
    expected = sentences((external_run / "mono/decode/test/hyp.txt").read_text())
    for given in directories / "test", f"scp:{directories}/test/feats.scp":
        outcome = asrkit("transcribe", external_run / "mono/model", given).succeeded()
        assert sentences(outcome.output) == expected


def test_it_refuses_audio(external_run, tiny_corpus, tmp_path):
    model, cuts = external_run / "mono/model", external_run / "data/test.cuts.jsonl"
    for command in (
        ("transcribe", model, cuts),
        ("align", model, cuts, "--out", tmp_path / "out"),
        ("export", "alignments", model, cuts, "--out", tmp_path / "out"),
        ("features", cuts, tmp_path / "a.ark", "--model", model),
    ):
        assert asrkit(*command).refused("computed elsewhere").messages.count("error") == 1
    assert not list(tmp_path.iterdir())
    recognizer, audio = Recognizer.load(model), next(tiny_corpus.glob("wav/*/*/*"))
    for use in (
        recognizer.transcribe,
        lambda a: recognizer.align(a, "A"),
        lambda _: recognizer.stream(),
    ):
        with pytest.raises(AsrkitError, match="computed elsewhere"):
            use(audio)


def test_htk_files_of_another_shape_with_bad_ones(directories, tiny_corpus, tmp_path):
    values = dict(kaldiio.load_ark(str(directories / "train/feats.ark")))
    values = {name: value[:, :10] for name, value in values.items()}
    missing, narrow, infinite, damaged = list(values)[::7][:4]
    values |= {narrow: values[narrow][:, :9], infinite: values[infinite] - np.inf}
    del values[missing]
    kaldiio.save_ark(str(tmp_path / "a.ark"), values)
    asrkit(
        "features",
        tmp_path / "a.ark",
        f"htk:{tmp_path}/a=b",
        "--frame-shift=20",
        "--htk-kind=MFCC_D",
    ).succeeded()
    (tmp_path / f"a=b/{damaged}.htk").write_bytes(b"short")
    settings = f"features.source=htk:{tmp_path}/a=b", "stages.mono.iterations=1"
    run = tiny_corpus, directories / "train", tmp_path / "run", *settings
    assert "have deltas already" in run_directory(*run).succeeded().messages
    reasons = skipped(tmp_path / "run")
    causes = {missing: "no frames", narrow: "9 columns", infinite: "not numbers", damaged: "header"}
    assert all(cause in reasons[name] for name, cause in causes.items()), reasons
    stored = read_json(tmp_path / "run/mono/model/model.json")["features"]
    assert (stored["columns"], stored["frame_shift_ms"]) == (10, 20)

    assert not run_directory(*run).succeeded().steps_run
    shutil.copy(tmp_path / f"a=b/{list(values)[1]}.htk", tmp_path / f"a=b/{damaged}.htk")
    assert "features train" in run_directory(*run).succeeded().steps_run


def test_train_needs_no_audio(directories, tiny_corpus, tmp_path):
    [lexicon] = tiny_corpus.glob("etc/*.dic")
    options = "--test", directories / "test", "--lexicon", lexicon, "--out", tmp_path
    asrkit("train", directories / "train", *options).refused("add features=external")
    settings = "stages.mono.iterations=6", "stages.mono.mixtures.gaussians=120"
    asrkit("train", directories / "train", *options, *EXTERNAL, *settings).succeeded()
    assert read_json(tmp_path / "results.json")["stages"]["final"]["decode"]["test"]["wer"] < 50


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["features=external"], "has no feats.scp"),
        (["features=external", "features.source=ark:-"], "more than once"),
        (["features=external", "features.source=ark:gone"], "gone: no such file"),
        (["features.source=scp:a.scp"], "without features=external"),
    ],
)
def test_mistakes(overrides, message, tiny_corpus, tmp_path):
    run_tiny(tiny_corpus, tmp_path, *overrides).refused(message)

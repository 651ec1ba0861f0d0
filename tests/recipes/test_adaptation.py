"""Every kind of transform and adaptation, from a recipe to the commands that use its model."""

import re
import shutil

import jiwer
import numpy as np
import pytest
import soundfile
from safetensors.numpy import load_file

from asrkit import Recognizer
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.word_paths import best_word_paths
from asrkit.model.folder import load_model
from asrkit.training.gmm.config import UnsupervisedConfig
from asrkit.training.shards import load_labels
from tests.devices.test_recipe import Stopped, stopping_in
from tests.oracles.gaussians import CPU
from tests.ranks.cluster import run_on_ranks
from tests.recipes.harness import (
    ADAPTING_STAGES,
    adapting_command,
    asrkit,
    audio_of,
    edit_json,
    history,
    products,
    run_tiny,
    said,
    scores,
    sentences,
    skipped,
)
from tests.stages.test_determinism import kill_during

DESCRIPTIONS = {
    "hlda": "none",
    "search": "VTLN by utterance, then offset fMLLR by utterance",
    "fast": "fast VTLN by speaker, then fMLLR",
    "linear": "linear VTLN by speaker, then offset fMLLR",
    "exponential": "exponential transform by speaker, then diagonal fMLLR",
    "projecting": "projecting fMLLR",
    "mllr": "fast VTLN by speaker, then fMLLR, then MLLR with up to 32 classes",
    "class_fmllr": "fMLLR with up to 32 classes",
    "late_fast": "fast VTLN by speaker",
    "unsupervised": "fMLLR",
}


def acoustic_score(run, stage):
    """Of the best paths through the test set's lattices."""
    archive = LatticeArchive(run / stage / "decode/test")
    lattices = [archive[name] for name in archive.utterances]
    paths = [best_word_paths(each, [archive.header.weighting])[0] for each in lattices]
    return sum(each.acoustic_scores[path].sum() for each, path in zip(lattices, paths, strict=True))


@pytest.mark.parametrize("stage", ADAPTING_STAGES)
def test_a_stored_model_does_what_its_recipe_did(stage, adapting_run, tiny_corpus):
    model, references = adapting_run / stage / "model", said(tiny_corpus, "test")
    assert scores(adapting_run, stage)["wer"] < 10
    assert f"adaptation:     {DESCRIPTIONS[stage]}\n" in asrkit("info", model).succeeded().output

    recognizer, files = Recognizer.load(model), [audio_of(tiny_corpus, n) for n in references]
    heard = recognizer.transcribe(files, speakers=[file.parent.name for file in files])
    decoded = sentences((adapting_run / stage / "decode/test/hyp.txt").read_text())
    assert [each.text for each in heard] == [decoded[name] for name in references]
    text = references[files[0].stem]
    assert [word.text for word in recognizer.align(files[0], text).words] == text.split()
    silence = recognizer.transcribe(
        np.random.default_rng(0).normal(0, 1e-3, 900), sample_rate=16000
    )
    assert not silence.words


@pytest.mark.parametrize("stage", ["search", "mllr"])
def test_a_warping_model_streams(stage, adapting_run, tiny_corpus):
    recognizer, references, heard = Recognizer.load(adapting_run / stage / "model"), [], []
    for name, text in list(said(tiny_corpus, "test").items())[::3]:
        stream = recognizer.stream()
        results = [*stream.feed(soundfile.read(audio_of(tiny_corpus, name))[0]), *stream.finish()]
        references.append(text)
        heard.append(" ".join(each.text for each in results))
    assert jiwer.wer(references, heard) < 0.3


def test_training_reports_what_each_step_gained(adapting_run):
    gains = {"hlda": "hlda_gain", "search": "vtln_gain", "linear": "fmllr_gain"}
    for stage, key in (gains | {"projecting": "fmllr_gain"}).items():
        assert min(row[key] for row in history(adapting_run, stage) if key in row) > 0
    for stage in "hlda", "exponential":
        rows = history(adapting_run, stage)
        totals = [row["log_likelihood"] + row["log_determinant"] for row in rows]
        assert totals == sorted(totals)
    assert load_file(adapting_run / "hlda/model/parameters.safetensors")[
        "front_end.rejected"
    ].shape == (39 - 16, 40)


@pytest.mark.parametrize("stage", ["search", "fast", "linear", "late_fast"])
def test_a_woman_gets_a_lower_warp_than_a_man(stage, adapting_run):
    rows = [
        line.split()
        for line in (adapting_run / stage / "decode/test/warps.txt").read_text().splitlines()
    ]
    woman, man = ([float(w) for _, speaker, w in rows if speaker == each] for each in ("f2", "m3"))
    assert len(rows) == 12 and np.mean(woman) < np.mean(man)
    assert stage == "search" or len(set(woman)) == len(set(man)) == 1


def test_regression_classes_raise_the_likelihood(adapting_run, tiny_run):
    assert acoustic_score(adapting_run, "mllr") > acoustic_score(adapting_run, "fast") + 500
    assert acoustic_score(adapting_run, "class_fmllr") > acoustic_score(tiny_run, "tri2") + 500


def test_a_speaker_with_little_speech_is_named(adapting_run, tiny_corpus, tmp_path):
    samples, _ = soundfile.read(audio_of(tiny_corpus, "m3-001"))
    (tmp_path / "brief").mkdir()
    for name, seconds in ("a", 0.25), ("b", 0.1):
        soundfile.write(tmp_path / f"brief/{name}.wav", samples[: int(16000 * seconds)], 16000)
    for stage, got in ("mllr", r"no warp, \w+, MLLR: (none|offset)"), ("linear", "no warp"):
        command = "transcribe", adapting_run / stage / "model", tmp_path, "--speakers", "same"
        messages = asrkit(*command).succeeded().messages
        assert re.search(rf"too little speech to adapt in full: the speaker \({got}", messages)


def test_two_ranks_give_what_one_does(adapting_run, tiny_corpus, run_copy):
    run_on_ranks(2, "-m", "asrkit", *adapting_command(tiny_corpus, run_copy, "jobs=1"))
    for stage in ADAPTING_STAGES:
        runs = run_copy, adapting_run
        for found, expected in zip(*(history(run, stage) for run in runs), strict=True):
            assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"], rel=1e-4)
        assert acoustic_score(runs[0], stage) == pytest.approx(acoustic_score(runs[1], stage), 1e-3)


@pytest.mark.parametrize("stage", ["search", "exponential"])
def test_a_killed_stage_goes_on_to_the_same_model(stage, adapting_run, tiny_corpus, tmp_path):
    out = shutil.copytree(adapting_run, tmp_path / "out")
    for entry in out.glob(f".cache/{stage}-*/output"):
        shutil.rmtree(entry.parent)
    command = adapting_command(tiny_corpus, out, f"until={stage}", "jobs=2")
    kill_during(stage, 2, command)
    assert f"{stage}: resuming after iteration 2" in asrkit(*command).succeeded().messages
    assert products(out, [stage]) == products(adapting_run, [stage])


def test_long_and_bad_untranscribed_audio(tiny_corpus, run_copy, tmp_path):
    folder, names = tmp_path / "audio", list(said(tiny_corpus, "test"))
    folder.mkdir()
    talk = np.concatenate([soundfile.read(audio_of(tiny_corpus, name))[0] for name in names * 2])
    soundfile.write(folder / "talk.wav", talk, 16000)
    (folder / "broken.wav").write_text("not audio")
    overrides = (
        f"untranscribed={folder}",
        "stages.tri3.unsupervised.enabled=true",
        "max_skipped=0.5",
    )
    messages = run_tiny(tiny_corpus, run_copy, *overrides).succeeded().messages
    words = 2 * sum(len(text.split()) for text in said(tiny_corpus, "test").values())
    counted = int(messages.split("tri2 labels: ")[1].split()[0])
    assert len(talk) > 30 * 16000 and abs(counted - words) < 0.1 * words
    assert list(skipped(run_copy)) == ["broken"]
    assert len((run_copy / "data/untranscribed.utt2spk").read_text().splitlines()) > 3


def test_confidences_decide_what_unsupervised_training_learns(adapting_run):
    [folder] = adapting_run.glob(".cache/tri3-labels-*/output")

    def weights(**settings):
        labels = load_labels(folder, UnsupervisedConfig(**settings)).values()
        return np.concatenate([each.weights for each in labels])

    confidences = weights(min_confidence=0)
    assert 0.9 < confidences.mean(dtype=float) <= 1
    least = float(np.sort(confidences)[5]) + 1e-3
    assert (weights(min_confidence=least, weighted=False) == (confidences >= least)).all()
    assert (weights(min_confidence=least) == confidences * (confidences >= least)).all()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("search.vtln.method=grid", "must be one of none, search, classifier"),
        ("search.vtln.lowest=0.1", "must be from 0.5 to 1"),
        ("search.vtln.step=0.0001", "from 2 to 101 warps"),
        ("search.vtln.step=0.5", "from 2 to 101 warps"),
        ("search.vtln.method=none", "vtln.method is none"),
        ("search.fmllr.enabled=true", "Choose one"),
        ("linear.mllt.at_iterations=[1]", "in a stage before it"),
        ("hlda.front_end.kind=deltas", "starts from an LDA projection"),
        ("hlda.mixtures.covariance=full", "gain nothing from MLLT or HLDA"),
        ("projecting.source=tri1", "starts from an LDA projection"),
        ("mllr.fmllr.enabled=true", "adapts already"),
        ("late_fast.source=class_fmllr", "adapts already"),
        ("mllr.regression.classes=0", "more than 0"),
        ("mllr.unsupervised.enabled=true", "has no iterations"),
        ("mono.iterations=0", "flat start"),
        ("unsupervised.unsupervised.enabled=false", "no stage would train on"),
        ("unsupervised.unsupervised.min_confidence=1", "from 0 to less than 1"),
    ],
)
def test_bad_settings_are_refused_before_any_work(overrides, message, tiny_corpus, tmp_path):
    asrkit(*adapting_command(tiny_corpus, tmp_path / "out", f"stages.{overrides}")).refused(message)
    assert not (tmp_path / "out").exists()


def test_a_warp_that_leaves_the_band_is_refused_before_training(tiny_corpus, tmp_path):
    outcome = asrkit(*adapting_command(tiny_corpus, tmp_path, "features.warp_low=6500"))
    assert "mono" not in outcome.refused("a warp of 0.8", "features.warp_low").steps_run


@pytest.mark.parametrize(
    ("stage", "change"),
    [
        ("linear", {"linear_vtln": {"method": "linear", "warps": [1.0], "min_frames": 50}}),
        ("mllr", {"regression": {"method": "eigenvoices", "class_frames": 1}}),
        ("mllr", {"is_trained_adaptively": False}),
        ("search", {"vtln": {"method": "classifier", "by": "speaker", "min_frames": 50}}),
        ("search", {"warps": [0.0]}),
        ("search", {"warps": []}),
    ],
)
def test_a_damaged_model_is_named(stage, change, adapting_run, tmp_path):
    model = shutil.copytree(adapting_run / stage / "model", tmp_path / "model")
    edit_json(model / "model.json", **change)
    asrkit("info", model).refused(model, "damaged")


def test_confidences_change_the_trained_model(adapting_run, tiny_corpus, tmp_path):
    out = shutil.copytree(adapting_run, tmp_path / "out")
    stricter = "stages.unsupervised.unsupervised.min_confidence=0.9999"
    asrkit(*adapting_command(tiny_corpus, out, stricter)).succeeded()
    runs = out, adapting_run
    assert (
        history(runs[0], "unsupervised")[0]["gain"] != history(runs[1], "unsupervised")[0]["gain"]
    )


def test_a_projection_that_keeps_every_dimension(tiny_corpus, run_copy):
    square = "stages.tri2.front_end.splice_frames=1", "stages.tri2.front_end.lda_dimension=39"
    run_tiny(tiny_corpus, run_copy, *square, "stages.tri3.fmllr.form=projecting").succeeded()
    assert scores(run_copy, "tri3")["wer"] < 15


def test_a_stage_that_warps_only_in_decoding_resumes(tiny_corpus, run_copy):
    command = tiny_corpus, run_copy, "until=tri1", "stages.tri1.vtln.method=search"
    with stopping_in("tri1", 2), pytest.raises(Stopped):
        run_tiny(*command)
    assert "tri1: resuming after iteration 1" in run_tiny(*command).succeeded().messages
    assert (run_copy / "tri1/decode/test/warps.txt").exists()


def test_a_kept_model_is_retrained_at_the_end_and_takes_its_stages_settings(tiny_corpus, tmp_path):
    stage = "+stage@stages.more=adapt", "stages.more.source=tri3"
    stage += "stages.more.regression.method=mllr", "stages.more.fmllr.min_confidence=0.9"
    final = "final.enabled=true", "corpus.held_out_speakers=1"
    run_tiny(tiny_corpus, tmp_path, *stage, *final).succeeded()
    before, after = (load_model(tmp_path / each, CPU) for each in ("more/model", "model"))
    assert before.acoustic.adaptation.describe() == after.acoustic.adaptation.describe()
    assert (
        before.acoustic.adaptation.options.min_confidence
        == after.acoustic.adaptation.options.min_confidence
        == 0.9
    )
    assert not np.array_equal(before.acoustic.gmm.natural, after.acoustic.gmm.natural)


def test_commands_that_cannot_serve_a_kind_of_model_say_what_can(
    adapting_run, tiny_corpus, tmp_path
):
    audio, table = audio_of(tiny_corpus, "f2-001"), f"ark:{tmp_path}/feats.ark"
    by_class, warping = adapting_run / "class_fmllr/model", adapting_run / "search/model"
    asrkit("features", audio, table, "--model", by_class, "--adapt").refused("fMLLR or VTLN")
    exported = asrkit("export", "model", by_class, "--out", tmp_path / "kaldi").succeeded()
    assert "asrkit export log-likelihoods" in exported.messages
    assert (tmp_path / "kaldi/full.mat").exists() and not (tmp_path / "kaldi/final.alimdl").exists()
    asrkit("features", audio, table).succeeded()
    asrkit("transcribe", warping, table).refused("13 columns", "VTLN", "--base")
    (tmp_path / "feats.ark").unlink()
    asrkit("features", audio, table, "--model", warping, "--base").succeeded()
    assert (
        asrkit("transcribe", warping, table).output == asrkit("transcribe", warping, audio).output
    )

"""Subsets, pronunciation probabilities and a second language model, on synthetic speech."""

import json

import numpy as np
import pytest

from asrkit import AsrkitError, Recognizer
from tests.recipes.harness import (
    TINY,
    asrkit,
    audio_of,
    history,
    read_json,
    replace_text,
    run_tiny,
    said,
    scores,
    sentences,
    set_transcript,
    skipped,
)


@pytest.fixture(scope="module")
def knowing_lm(tiny_corpus, tiny_run):
    """A model that has read the test set, so that its effect cannot be missed."""
    lm = tiny_run.with_name("knowing.arpa")
    asrkit("lm", "estimate", tiny_run / "data/test.txt", "--with-ids", "--out", lm).succeeded()
    return lm


@pytest.fixture(scope="module")
def narrow_lm(tiny_corpus, tiny_run):
    """A model that lacks the first word of the first test sentence."""
    text, lm = tiny_run.with_name("narrow.txt"), tiny_run.with_name("narrow.arpa")
    spoken = list(said(tiny_corpus, "test").values())
    text.write_text(" ".join(w for w in " ".join(spoken).split() if w != spoken[0].split()[0]))
    asrkit("lm", "estimate", text, "--out", lm).succeeded()
    replace_text(lm, "<unk>", "XYZZY")  # or that would stand in for it
    return lm


def test_a_second_model_adds_twins_and_retrains_nothing(tiny_corpus, run_copy, knowing_lm):
    overrides = f"rescore_lm={knowing_lm}", "search.on_the_fly=true", "until=mono"
    twins = "test_rescored", "test_on_the_fly"
    steps = run_tiny(tiny_corpus, run_copy, *overrides).succeeded().steps_run
    assert steps == {"rescore_lm", *(f"mono decode {twin}" for twin in twins)}
    for twin in twins:
        assert scores(run_copy, "mono", twin)["wer"] <= scores(run_copy, "mono")["wer"]
        stored = [(run_copy / "mono/decode" / s / "lattices.safetensors") for s in ("test", twin)]
        assert stored[0].read_bytes() != stored[1].read_bytes()


def test_on_the_fly_avoids_a_word_that_the_second_model_lacks(tiny_corpus, tiny_run, narrow_lm):
    (name, text), *_ = said(tiny_corpus, "test").items()
    command = "transcribe", tiny_run / "tri3/model", audio_of(tiny_corpus, name)
    word, flags = text.split()[0], ("--rescore-lm", narrow_lm, "--on-the-fly")
    assert word in sentences(asrkit(*command).succeeded().output)[name].split()
    assert word not in sentences(asrkit(*command, *flags).succeeded().output)[name].split()


def test_on_the_fly_needs_both_models(tiny_corpus, run_copy, model_copy, knowing_lm):
    run_tiny(tiny_corpus, run_copy, "search.on_the_fly=true").refused("rescore_lm=FILE")
    asrkit("transcribe", model_copy, "a.wav", "--on-the-fly").refused("--rescore-lm")
    (model_copy / "lm.safetensors").unlink()
    recognizer = Recognizer.load(model_copy)
    assert recognizer.with_rescoring(knowing_lm).transcribe(audio_of(tiny_corpus, "f2-001")).words
    with pytest.raises(AsrkitError, match="asrkit graph build"):
        recognizer.with_rescoring(knowing_lm, on_the_fly=True)


def test_ctm_and_json_give_the_same_words_times_and_confidences(tiny_corpus, tiny_run):
    command = "transcribe", tiny_run / "tri3/model", audio_of(tiny_corpus, "f2-001"), "--format"
    words = json.loads(asrkit(*command, "json").succeeded().output)["words"]
    rows = [line.split() for line in asrkit(*command, "ctm").succeeded().output.splitlines()]
    assert [row[4] for row in rows] == [word["text"] for word in words] != []
    expected = [(w["start"], w["end"] - w["start"], w["confidence"]) for w in words]
    np.testing.assert_allclose(
        [[float(r[i]) for i in (2, 3, 5)] for r in rows], expected, atol=1e-3
    )


@pytest.mark.parametrize("shortest", ["true", "false"])
def test_a_stage_trains_on_a_subset_and_the_next_on_all(shortest, tiny_corpus, run_copy):
    subset = "stages.mono.subset.utterances=24", f"stages.mono.subset.shortest={shortest}"
    before = history(run_copy, "mono")
    run_tiny(tiny_corpus, run_copy, *subset, "until=tri1").succeeded()
    assert history(run_copy, "mono") != before
    assert history(run_copy, "tri1")[1]["unaligned"] == 0
    assert scores(run_copy, "tri1")["wer"] < 10


def test_an_adapted_model_aligns_speech_that_it_was_not_trained_on(tiny_corpus, run_copy, tmp_path):
    recipe = tmp_path / "more.yaml"
    stage = "  tri4: {source: tri3, iterations: 2, fmllr: {at_iterations: [1]}, tree: {leaves: 60}}"
    text = TINY.read_text().replace("[an4, _self_]", "[an4, stage@stages.tri4: sat, _self_]")
    recipe.write_text(f"{text}{stage}\n")
    overrides = f"corpus.root={tiny_corpus}", f"out={run_copy}", "stages.tri3.subset.utterances=24"
    asrkit("run", f"recipe={recipe}", *overrides, "stages.tri4.mixtures.gaussians=150").succeeded()
    assert scores(run_copy, "tri4")["wer"] < 10


def test_estimated_pauses_reach_the_model_and_later_stages(tiny_corpus, run_copy):
    run_tiny(tiny_corpus, run_copy, "stages.tri2.pronunciations.estimate=true").succeeded()
    before, estimated, later = (
        read_json(run_copy / stage / "model/lexicon.json")["pause_probabilities"]
        for stage in ("tri1", "tri2", "tri3")
    )
    assert before is None
    assert len(set(estimated)) > 3
    assert later == estimated
    assert scores(run_copy, "tri3")["wer"] < 10


def test_a_noise_phone_lets_unknown_words_train(corpus_copy, tmp_path):
    name, text = next(iter(said(corpus_copy, "train").items()))
    set_transcript(corpus_copy, name, " ".join(["XYZZY", *text.split()[1:]]))
    settings = "lang.unknown_word=<oov>", "until=mono"
    run_tiny(corpus_copy, tmp_path / "run", *settings).refused("lang.unknown_phone")
    run_tiny(corpus_copy, tmp_path / "run", *settings, "lang.unknown_phone=SPN").succeeded()
    assert not skipped(tmp_path / "run")

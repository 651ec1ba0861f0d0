"""Whole recipes on synthetic speech, with settings and corpora off the usual path."""

import shutil

import pytest
import soundfile

from tests.recipes.harness import (
    STAGES,
    TINY,
    append_line,
    asrkit,
    audio_of,
    history,
    keep_utterances,
    products,
    read_json,
    run_tiny,
    said,
    scores,
    sentences,
    set_transcript,
    skipped,
)


@pytest.mark.parametrize("stage", STAGES)
def test_training_raises_the_likelihood_and_recognises(stage, tiny_run):
    likelihoods = [iteration["log_likelihood"] for iteration in history(tiny_run, stage)]
    assert likelihoods[-1] > likelihoods[0] + 0.2
    assert all(iteration["gain"] > 0 for iteration in history(tiny_run, stage)[1:])
    assert scores(tiny_run, stage)["best_wer"] <= scores(tiny_run, stage)["wer"] < 10


def test_transforms_gain_likelihood(tiny_run):
    assert history(tiny_run, "tri2")[0]["mllt_gain"] > 0
    assert history(tiny_run, "tri3")[0]["fmllr_gain"] > 0


def widths(width):
    return [f"stages.{stage}.tree.width={width}" for stage in STAGES[1:]]


@pytest.mark.parametrize(
    ("overrides", "description"),
    [
        (["features=fbank"], "40 fbank"),
        (["features.normalize_by=utterance"], "normalized by utterance"),
        (["features.normalize_variance=true"], "13 mfcc"),
        (["features.sample_rate=8000"], "8000 Hz"),
        (widths(2), "2 phones"),
        (widths(5), "5 phones"),
        (["hmm.states=1"], "triphones"),
        (["stages.tri3.source=mono", "stages.tri3.fmllr.silence_weight=0.5"], "deltas to order 2"),
    ],
)
def test_an_option_gives_a_working_model(overrides, description, tiny_corpus, tiny_run, run_copy):
    run_tiny(tiny_corpus, run_copy, *overrides).succeeded()
    name = "tri3/model/parameters.safetensors"
    assert products(run_copy)[name] != products(tiny_run)[name]
    assert scores(run_copy, "tri3")["wer"] < 15
    assert description in asrkit("info", run_copy / "tri3/model").succeeded().output
    outcome = asrkit("transcribe", run_copy / "tri3/model", audio_of(tiny_corpus, "linda-001"))
    heard = sentences(outcome.succeeded().output)["linda-001"].split()
    assert set(heard) & set(said(tiny_corpus, "train")["linda-001"].split())


def test_the_unknown_word_stands_in_for_missing_ones(corpus_copy, tmp_path):
    first, *rest = said(corpus_copy, "train")["linda-001"].split()
    set_transcript(corpus_copy, "linda-001", " ".join([f"{first}ISH", *rest]))
    overrides = "lang.unknown_word=<unk>", "lang.silence_phones=[SIL,SPN]", "until=tri1"
    run_tiny(corpus_copy, tmp_path / "out", *overrides).refused("synthetic.dic", "<unk>", "=SPN")
    append_line(corpus_copy / "etc/synthetic.dic", "<unk> SPN")
    run_tiny(corpus_copy, tmp_path / "out", *overrides).succeeded()
    assert skipped(tmp_path / "out") == {}
    assert scores(tmp_path / "out", "tri1")["wer"] < 15


def test_fillers_are_trained_and_never_scored(corpus_copy, tiny_corpus, tmp_path):
    append_line(corpus_copy / "etc/synthetic.filler", "++NOISE++ +NOISE+")
    for name, utterance in ("train", "linda-001"), ("test", "f2-001"):
        set_transcript(corpus_copy, utterance, f"++NOISE++ {said(corpus_copy, name)[utterance]}")
    out = tmp_path / "out"
    run_tiny(corpus_copy, out, "until=tri1").succeeded()
    assert skipped(out) == {}
    assert sentences((out / "tri1/decode/test/ref.txt").read_text()) == said(tiny_corpus, "test")
    assert "silence phones: SIL +NOISE+" in asrkit("info", out / "tri1/model").output


def test_held_out_speakers_are_decoded_and_not_trained_on(tiny_corpus, tmp_path):
    run_tiny(tiny_corpus, tmp_path, "corpus.held_out_speakers=2", "until=mono").succeeded()
    dev = sentences((tmp_path / "mono/decode/dev/hyp.txt").read_text())
    train = sentences((tmp_path / "data/train.txt").read_text())
    assert len(dev) == 12 and sorted([*dev, *train]) == sorted(said(tiny_corpus, "train"))
    assert not {name[:-4] for name in dev} & {name[:-4] for name in train}
    assert scores(tmp_path, "mono", "dev")["sentences"] == 12


def test_without_an_lm_models_are_trained_but_cannot_transcribe(corpus_copy, run_copy):
    (corpus_copy / "etc/synthetic.lm").unlink()
    run_tiny(corpus_copy, run_copy).refused("no lm", "lm=FILE")
    run_tiny(corpus_copy, run_copy, "decode.sets=[]").succeeded()
    audio = audio_of(corpus_copy, "f2-001")
    asrkit("transcribe", run_copy / "tri3/model", audio).refused("no decoding graph", "lm=FILE")


def test_a_users_recipe_extends_a_shipped_one(tiny_corpus, tmp_path):
    recipe = tmp_path / "my recipe, é.yaml"
    recipe.write_text(
        "defaults:\n  - demo\n  - stage@stages.adapted: sat\n  - _self_\n"
        "stages:\n"
        "  mono: {iterations: 5}\n"
        "  tri1: {iterations: 2}\n"
        "  adapted: {source: tri1, iterations: 2}\n"
    )
    out = tmp_path / "out"
    outcome = asrkit("run", f"recipe={recipe}", f"corpus.root={tiny_corpus}", f"out={out}")
    assert "synthetic speech" in outcome.succeeded().output
    assert list(read_json(out / "results.json")["stages"]) == ["mono", "tri1", "adapted"]
    assert len(history(out, "mono")) == 5
    assert "fMLLR" in asrkit("info", out / "adapted/model").output


def test_three_utterances_in_all(corpus_copy, tmp_path):
    keep_utterances(corpus_copy, "train", {"linda-001", "annie-001"}.__contains__)
    keep_utterances(corpus_copy, "test", {"f2-001"}.__contains__)
    out = tmp_path / "out"
    outcome = asrkit("run", "recipe=an4", f"corpus.root={corpus_copy}", f"out={out}").succeeded()
    assert "too little speech" in outcome.messages
    assert [scores(out, stage)["sentences"] for stage in STAGES] == [1] * 4


def test_speakers_with_one_second_of_speech_back_off(corpus_copy, tmp_path):
    for name, speaker in ("train", "linda"), ("test", "f2"):
        dropped = {f"{speaker}-00{number}" for number in range(2, 7)}
        keep_utterances(corpus_copy, name, lambda utterance, out=dropped: utterance not in out)
        path, words = audio_of(corpus_copy, f"{speaker}-001"), said(corpus_copy, name)
        soundfile.write(path, soundfile.read(path)[0][:16000], 16000)
        set_transcript(corpus_copy, path.stem, " ".join(words[path.stem].split()[:2]))
    messages = run_tiny(corpus_copy, tmp_path / "out").succeeded().messages
    assert "tri3: too little speech to adapt in full: linda (offset)\n" in messages
    assert "tri3 decode test: too little speech to adapt in full: f2 (" in messages
    assert scores(tmp_path / "out", "tri3")["wer"] < 15


def test_odd_characters_in_every_path(tiny_corpus, tiny_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    odd = '\'tis "café" a=1,b [x] {y} (z) 50%'
    shutil.copytree(tiny_corpus, f"{odd}/corpus")
    shutil.copy(TINY, odd)
    paths = {
        "recipe": "tiny.yaml",
        "corpus.root": "corpus",
        "lexicon": "corpus/etc/synthetic.dic",
        "lm": "corpus/etc/synthetic.lm",
        "cache": "cache",
        "out": "out",
    }
    asrkit("run", *(f"{key}={odd}/{path}" for key, path in paths.items())).succeeded()
    assert products(tmp_path / odd / "out") == products(tiny_run)
    audio = audio_of(tmp_path / odd / "corpus", "f2-001")
    assert asrkit("transcribe", f"{odd}/out/tri3/model", audio).succeeded().output

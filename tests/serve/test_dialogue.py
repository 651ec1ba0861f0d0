"""What a config sets, on real digits."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

from asrkit import AsrkitError, Recognizer
from asrkit.lm.grammars.lists import list_of
from asrkit.serve.dialogue import Dialogue, Settings

MENU = "#JSGF V1.0; grammar m; public <a> = one {sales} | two {help} | $EXTRA {other};"


@pytest.fixture(scope="module")
def english():
    return Recognizer.load("en-us")


@pytest.fixture(scope="module")
def clips(corpora):
    """At 8 kHz, which is the rate of a client that names none."""
    paths = (corpora / f"digits/jackson/{n}_jackson_1.flac" for n in range(10))
    return [np.pad(soundfile.read(x, dtype="int16")[0], 2000) for x in paths]


@pytest.fixture(scope="module")
def sentence(corpora):
    path = min((corpora / "mini_librispeech/LibriSpeech/dev-clean-2").rglob("*.opus"))
    return soundfile.read(path, dtype="int16")[0][: 4 * 16000].tobytes()


def start(english, **config):
    dialogue = Dialogue(english, Settings())
    assert dialogue.text(json.dumps({"config": config})) is None
    return dialogue


def final(dialogue, audio):
    """The first reply that is not partial."""
    replies = dialogue.audio(bytes(audio)), dialogue.text('{"reset" : 1}')
    return next(each for each in replies if "partial" not in each)


def test_a_grammar_and_its_classes_give_tags(english, clips):
    dialogue = start(english, grammar=MENU, classes={"EXTRA": ["nine", "Zeero"]})
    assert final(dialogue, clips[2])["tags"] == ["help"]
    reply = final(dialogue, clips[0])
    assert (reply["text"], reply["tags"], reply["result"][0]["class"]) == (
        "Zeero",
        ["other"],
        "EXTRA",
    )
    assert reply["result"][0]["start"] > len(clips[2]) / 8000
    assert not dialogue.is_over
    assert dialogue.text('{"eof":1}') == {"text": ""} and dialogue.is_over


def test_other_speech_is_rejected_and_a_new_config_loses_no_words(english, clips, sentence):
    dialogue = start(english, grammar=["one", "two"], reject=0.1, sample_rate=16000.0)
    assert final(dialogue, sentence) == {"rejected": True, "text": ""}
    dialogue.text('{"config": {"sample_rate": 8000, "words": 0}}')
    assert "partial" in dialogue.audio(clips[1][:-2000].tobytes())
    dialogue.text('{"config": {"grammar": ["nine"]}}')
    assert dialogue.audio(b"") == {"text": "one"}
    assert final(dialogue, clips[9]) == {"text": "nine"}


def test_only_a_config_that_changes_something_ends_the_utterance(english, clips):
    dialogue = start(english, grammar=["one"], words=False)
    assert "partial" in dialogue.audio(clips[1][:-2000].tobytes())
    for config in {"grammar": ["one"]}, {"reject": 0}:
        dialogue.text(json.dumps({"config": config}))
        assert "partial" in dialogue.audio(b"")
    dialogue.text('{"config": {"max_alternatives": 2}}')
    assert dialogue.audio(b"") == {"alternatives": [{"confidence": 1.0, "text": "one"}]}


def test_the_servers_classes_fill_a_clients_grammar(english, clips):
    dialogue = Dialogue(english, Settings(classes={"N": list_of(["two"], "N")}))
    dialogue.text('{"config": {"grammar": ["$N", "nine"]}}')
    assert final(dialogue, clips[2])["text"] == "two"


def test_an_utterance_that_is_cut_keeps_its_tags_and_alternatives(english, clips):
    grammar = "public <a> = (one {one} | two {two})+;"
    dialogue = start(english, grammar=grammar, pause=9, max_alternatives=3)
    listed = dialogue.audio(np.concatenate([x[2000:-2000] for x in clips[1:3]] * 33).tobytes())
    for each in listed["alternatives"]:
        assert each["tags"] == each["text"].split() and len(each["tags"]) > 40
    assert sum(x["confidence"] for x in listed["alternatives"]) == pytest.approx(1, abs=1e-4)


def test_a_short_word_before_steady_noise_does_not_wait_for_the_next(english, corpora):
    noise = np.random.default_rng(0).normal(0, 8, 5600).astype("int16")
    paths = (corpora / f"digits/theo/{n}_theo_5.flac" for n in range(4))
    audio = np.concatenate([x for p in paths for x in (soundfile.read(p, dtype="int16")[0], noise)])
    said = ["zero", "one", "two", "three"]
    assert final(start(english, grammar=said), audio)["text"].split() == said


def test_a_phrase_list_takes_its_words_in_any_order(english, clips, sentence):
    phrases = ["One two", "nine zeero ?", "[unk]"]
    dialogue = start(english, phrase_list=phrases, pause=5)
    reply = final(dialogue, np.concatenate([clips[n] for n in (9, 2, 0, 1)]))
    assert reply["text"] == "nine two zeero one"
    assert all(word.keys() == {"conf", "start", "end", "word"} for word in reply["result"])
    dialogue.text('{"config": {"sample_rate": "16000"}}')
    assert "[unk]" in final(dialogue, sentence)["text"]


def test_alternatives_are_distinct_and_begin_with_the_best(english, sentence):
    best = final(start(english, sample_rate=16000, pause=9), sentence)
    listed = final(start(english, sample_rate=16000, pause=9, max_alternatives=4), sentence)
    shares = [each["confidence"] for each in listed["alternatives"]]
    texts = [each["text"] for each in listed["alternatives"]]
    assert texts[0] == best["text"] and 1 < len(set(texts)) == len(texts) <= 4
    assert shares == sorted(shares, reverse=True) and sum(shares) == pytest.approx(1, abs=1e-4)
    assert final(start(english, max_alternatives=2), b"") == {
        "alternatives": [{"confidence": 1.0, "text": ""}]
    }


@pytest.mark.parametrize(("encoding", "subtype"), [("mulaw", "ULAW"), ("alaw", "ALAW")])
def test_g711_gives_what_its_samples_do(english, clips, encoding, subtype):
    soundfile.write(file := io.BytesIO(), clips[1][2000:-2000], 8000, subtype, format="AU")
    samples = soundfile.read(io.BytesIO(file.getvalue()), dtype="int16")[0]
    config = {"grammar": ["one", "two"]}
    coded = final(start(english, encoding=encoding, **config), file.getvalue()[-len(samples) :])
    assert coded == final(start(english, **config), samples) and coded["text"] == "one"


@pytest.mark.parametrize(
    ("config", "advice"),
    [
        ([], "object"),
        ({"model": "/models/other"}, "cannot choose the model"),
        ({"sample_rate": [1]}, "sample_rate"),
        ({"sample_rate": 10**400}, "sample_rate"),
        ({"sample_rate": float("nan")}, "sample_rate"),
        ({"max_alternatives": 10**6}, "max_alternatives"),
        ({"encoding": {}}, "mulaw"),
        ({"phrase_list": "one"}, "list of strings"),
        ({"phrase_list": [" "]}, "phrase_list"),
        ({"grammar": 7}, "the grammar"),
        ({"grammar": [["one"]]}, "not text"),
        ({"grammar": ["one"], "reject": "much"}, "reject"),
        ({"grammar": []}, "empty"),
        ({"grammar": {"one": 10**400}}, "weight"),
        ({"reject": 0.1}, "needs a grammar"),
        ({"classes": ["one"]}, "map each name"),
        ({"grammar": ["$A"], "classes": {"B": ["one"]}}, "no class B"),
    ],
)
def test_a_bad_config_is_explained(english, config, advice):
    with pytest.raises(AsrkitError, match=advice):
        Dialogue(english, Settings()).text(json.dumps({"config": config}))


def test_no_config_reads_a_file(english, clips, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("secret.gram").write_text("grammar secret; public <word> = two;")
    Path("one").write_text("two\n")
    for grammar in (
        "#JSGF V1.0; import <secret.word>; public <a> = <word>;",
        "public <a> = <secret.word>;",
    ):
        assert english.with_grammar(grammar)  # which a program of the server's owner may do
        for config in {"grammar": grammar}, {"grammar": ["$A"], "classes": {"A": grammar}}:
            with pytest.raises(AsrkitError, match=r"may not import|neither a rule"):
                start(english, **config)
    assert final(start(english, grammar="one"), clips[2])["text"] != "two"

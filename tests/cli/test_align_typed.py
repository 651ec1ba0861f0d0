"""`asrkit align` and `train` on transcripts as people write them, and what is written of them."""

import shutil

import numpy as np
import pympi
import pysubs2
import pytest
import soundfile

from asrkit import Recognizer
from asrkit.io.audio import read_audio
from asrkit.io.subtitles import read_subtitles
from asrkit.io.textgrid import Interval, Tier, format_textgrid, read_textgrid
from asrkit.model.folder import load_language, load_model
from asrkit.model.ready import find_model
from asrkit.recognizer.alignment.tokens import Pronouncer
from tests.recipes.harness import asrkit, audio_of, read_json, said, scores

RATE = 16000
DIGITS = ["ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"]


@pytest.fixture(scope="module")
def speech(tiny_corpus):
    """Utterances of two voices, in turn."""
    texts = list(said(tiny_corpus, "train").items())
    chosen = [texts[n] for n in (0, 6, 1, 7)]
    return [(read_audio(audio_of(tiny_corpus, name), RATE), text) for name, text in chosen]


@pytest.fixture
def align(tiny_run, tmp_path):
    def run(samples, suffix, transcript, form, *flags):
        soundfile.write(audio := tmp_path / "talk.wav", samples, RATE)
        audio.with_suffix(suffix).write_text(transcript, "utf-8")
        flags = "--out", tmp_path / form, "--format", form, "--jobs", 1, *flags
        asrkit("align", tiny_run / "tri3/model", audio, *flags).succeeded()
        return next((tmp_path / form).glob("talk.*"))

    return run


def in_digits(text):
    return " ".join(str(DIGITS.index(x)) if x in DIGITS else x.lower() for x in text.split())


@pytest.fixture
def dialogue(speech):
    turns = [
        (name, f"\u2014 {in_digits(text)}!")
        for name, (_, text) in zip(["Zoe", "Adam"] * 2, speech, strict=True)
    ]
    text = "".join(f"[00:00:0{n}] {name}: {text}\n" for n, (name, text) in enumerate(turns))
    return np.concatenate([samples for samples, _ in speech]), text, turns


def test_numerals_and_labels_change_no_time(align, speech, dialogue, tiny_run):
    samples, text, turns = dialogue
    [found] = read_json(align(samples, ".txt", text, "json"))["utterances"]
    clean = Recognizer.load(tiny_run / "tri3/model").align(
        samples, " ".join(x for _, x in speech), sample_rate=RATE
    )
    assert [(x["speaker"], x["text"]) for x in found["words"]] == [
        (name, x) for name, own in turns for x in own.split()[1:]
    ]
    assert [x["text"] for x in found["phones"]] == [x.text for x in clean.phones]
    assert [x["start"] for x in found["words"]] == pytest.approx(
        [x.start for x in clean.words], abs=0.011
    )
    assert not found["guessed"]


def test_labels_become_tiers_in_praat_and_elan(align, dialogue):
    samples, text, turns = dialogue
    tiers = read_textgrid(align(samples, ".txt", text, "textgrid"))
    elan = pympi.Eaf(align(samples, ".txt", text, "eaf"))
    names = [f"{name} - {kind}" for name in ("Zoe", "Adam") for kind in ("words", "phones")]
    assert [tier.name for tier in tiers] == list(elan.get_tier_names()) == names
    for name, intervals in tiers:
        own, theirs = [x for x in intervals if x.text], elan.get_annotation_data_for_tier(name)
        assert [x.text for x in own] == [x[2] for x in theirs]
        assert [1000 * x.end for x in own] == pytest.approx([x[1] for x in theirs], abs=0.51)
    words, phones = ([x for x in tier.intervals if x.text] for tier in tiers[2:])
    assert [x.text for x in words] == [x for _, own in turns[1::2] for x in own.split()[1:]]
    assert (words[0].start, words[-1].end) == (phones[0].start, phones[-1].end)


def test_subtitles_have_the_transcripts_own_marks_and_can_be_timed_again(align, dialogue, tmp_path):
    samples, text, turns = dialogue
    cues = pysubs2.load(align(samples, ".txt", text, "srt"))
    assert (
        " ".join(x.plaintext for x in cues).split()
        == " ".join(f"{a}: {b}" for a, b in turns).split()
    )
    first = align(samples, ".txt", text, "vtt").read_text()
    (tmp_path / "talk.txt").unlink()
    shutil.rmtree(tmp_path / "vtt")
    cues.shift(s=2)
    assert align(samples, ".srt", cues.to_string("srt"), "vtt").read_text() == first
    assert {line.voice for line in read_subtitles(tmp_path / "vtt/talk.vtt")} == {"Zoe", "Adam"}


def test_transcribe_writes_webvtt(tiny_run, tiny_corpus):
    name, text = next(iter(said(tiny_corpus, "train").items()))
    output = asrkit(
        "transcribe", tiny_run / "tri3/model", audio_of(tiny_corpus, name), "--format", "vtt"
    ).output
    assert output.startswith("WEBVTT\n\n00:00:00.")
    assert (
        " ".join(x.plaintext for x in pysubs2.SSAFile.from_string(output)).split() == text.split()
    )


def test_tiers_keep_their_order_and_find_their_channels(align, speech, tiny_run):
    (first, zoe), (second, adam) = speech[:2]
    samples = 1e-4 * np.random.default_rng(0).standard_normal(
        (RATE + max(len(first), len(second)), 2)
    )
    samples[: len(first), 1] += first
    samples[RATE : RATE + len(second), 0] += second
    seconds = len(samples) / RATE
    tiers = [
        Tier(name, [Interval(0, seconds, text)])
        for name, text in (("Zoe", zoe), ("Mia", ""), ("Adam", adam))
    ]
    found = read_textgrid(align(samples, ".TextGrid", format_textgrid(tiers, seconds), "textgrid"))[
        ::2
    ]
    assert [tier.name for tier in found] == ["Zoe - words", "Mia - words", "Adam - words"]
    recognizer = Recognizer.load(tiny_run / "tri3/model")
    for tier, own, text, delay in (found[0], first, zoe, 0), (found[2], second, adam, 1):
        alone = [x.start + delay for x in recognizer.align(own, text, sample_rate=RATE).words]
        assert [x.start for x in tier.intervals if x.text] == pytest.approx(alone, abs=0.06)


def test_a_text_to_recognise_may_have_numerals_and_dashes(tiny_run, speech):
    samples, text = speech[0]
    recognizer = Recognizer.load(tiny_run / "tri3/model").with_text(
        [in_digits(text).replace(" ", "\u2014", 1)]
    )
    assert recognizer.transcribe(samples, sample_rate=RATE).text.lower() == in_digits(text)


def test_a_language_gives_ipa_and_number_words(tiny_corpus, tmp_path):
    (corpus := tmp_path / "corpus").mkdir()
    for name, text in said(tiny_corpus, "train").items():
        (corpus / name[:2]).mkdir(exist_ok=True)
        shutil.copy(audio_of(tiny_corpus, name), corpus / name[:2])
        (corpus / name[:2] / f"{name}.txt").write_text(in_digits(text))
    flags = "--out", tmp_path / "run", "--jobs", 1, "until=mono", "report=false"
    asrkit("train", corpus, "--language", "xx", *flags).refused("no language xx")
    asrkit("train", corpus, "--language", "en-us", *flags).succeeded()
    language = load_language(tmp_path / "run/model")
    assert ("3", ("θ", "ɹ", "i\u02d0"), 1.0) in language.lexicon.pronunciations
    assert scores(tmp_path / "run", "mono", "dev")["wer"] < 25
    [[new, number]] = Pronouncer(language)(["thief 96"])
    assert new.variants[0].phones == ("θ", "i\u02d0", "f")
    assert ("n", "a\u026a", "n", "s", "\u026a", "k", "s") in [x.phones for x in number.variants]
    flags = "--out", tmp_path / "aligned", "--language", "es"
    asrkit("align", tmp_path / "run/model", corpus, *flags).refused("--language es")


@pytest.mark.parametrize(
    ("text", "phones"),
    [
        ("do n't", ["D OW1", "N T"]),
        ("did n\u2019t.", ["D IH1 D", "AH0 N T"]),
        ("he 's", ["HH IY1", "Z"]),
        ("cat 's", ["K AE1 T", "S"]),
        ("we 'll", ["W IY1", "L"]),
        ("get 'em", ["G EH1 T", "AH0 M"]),
    ],
)
def test_split_clitics_get_their_own_phones(text, phones):
    [tokens] = Pronouncer(load_model(find_model("en-us")).language)([text])
    assert [" ".join(token.variants[0].phones) for token in tokens] == phones

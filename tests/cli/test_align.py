import json
import shutil

import numpy as np
import pytest
import soundfile
from praatio import textgrid

from asrkit import AsrkitError, Recognizer, Word
from asrkit.io.audio import read_audio
from tests.recipes.harness import asrkit, audio_of, read_json, said, skipped

RATE = 16000
PLACES = ("a/01", "a/02", "b é=[x]/01", "b é=[x]/02")


@pytest.fixture(scope="module")
def speech(tiny_corpus):
    texts = list(said(tiny_corpus, "train").items())
    chosen = texts[:2] + texts[6:8]
    return [(read_audio(audio_of(tiny_corpus, name), RATE), text) for name, text in chosen]


@pytest.fixture
def folder(speech, tmp_path):
    for place, (samples, text) in zip(PLACES, speech, strict=True):
        add(tmp_path / "corpus" / place, samples, text)
    return tmp_path / "corpus"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def align(tiny_run, out):
    def run(corpus, *flags, model=tiny_run / "tri3/model", to=out):
        return asrkit("align", model, corpus, "--out", to, "--jobs", 1, *flags)

    return run


def add(path, samples, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path.with_suffix(".wav"), samples, RATE)
    path.with_suffix(".txt").write_text(text, "utf-8")


def tiers(path):
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=False, reportingMode="error")
    assert grid.validate("error")
    return {tier.name: list(map(tuple, tier.entries)) for tier in grid.tiers}, grid.maxTimestamp


def test_the_three_formats_agree_and_mirror_the_corpus(align, folder, speech, out):
    written = f'"{speech[0][1].title()}!"'
    (folder / "a/01.txt").write_text(written, "utf-16")
    for name in "textgrid", "ctm", "json":
        assert "aligned 4 of 4" in align(folder, "--format", name).succeeded().messages
    texts = [written, *(text for _, text in speech[1:])]
    for place, (samples, _), text in zip(PLACES, speech, texts, strict=True):
        [utterance] = read_json(out / f"{place}.json")["utterances"]
        grid, duration = tiers(out / f"{place}.TextGrid")
        assert duration == pytest.approx(len(samples) / RATE, abs=1e-6)
        assert [word for _, _, word in grid["words"]] == text.split()
        for tier in "words", "phones":
            assert grid[tier] == [(u["start"], u["end"], u["text"]) for u in utterance[tier]]
            rows = map(str.split, (out / f"{place}.{tier}.ctm").read_text("utf-8").splitlines())
            spans = [(float(r[2]), round(float(r[2]) + float(r[3]), 3), r[4]) for r in rows]
            assert spans == grid[tier]


@pytest.mark.parametrize("overlap", [False, True])
def test_the_segments_of_a_recording_share_a_textgrid(align, speech, tmp_path, out, overlap):
    ends = np.cumsum([len(samples) for samples, _ in speech]) / RATE
    rows = list(zip("dcba", "xyxy", [0, *ends], ends, (text for _, text in speech), strict=False))
    if overlap:
        rows.append(("e", *rows[0][1:]))
    soundfile.write(tmp_path / "talk.wav", np.concatenate([s for s, _ in speech]), RATE)
    (data := tmp_path / "data").mkdir()
    (data / "wav.scp").write_text(f"talk {tmp_path / 'talk.wav'}\n")
    (data / "segments").write_text("".join(f"{r[0]} talk {r[2]} {r[3]}\n" for r in rows))
    (data / "utt2spk").write_text("".join(f"{r[0]} {r[1]}\n" for r in rows))
    (data / "text").write_text("".join(f"{r[0]} {r[4]}\n" for r in rows))
    align(data).succeeded()
    grid, _ = tiers(out / "talk.TextGrid")
    assert len(grid) == 4 + 2 * overlap
    for name, speaker, start, end, text in rows:
        words = grid["x (2) - words" if name == "e" else f"{speaker} - words"]
        assert [word for a, b, word in words if start <= a < b <= end] == text.split()


def test_bad_utterances_are_listed_and_leave_the_others_alone(align, folder, speech, out):
    align(folder).succeeded()
    clean = (out / "a/01.TextGrid").read_bytes()
    add(folder / "a/short", speech[0][0][:2000], "SEVEN " * 9)
    add(folder / "a/zeros", np.zeros(RATE), "YES")
    add(folder / "c/wrong", speech[0][0], "REPEAT ERASE REPEAT ERASE")
    (folder / f"{PLACES[3]}.wav").write_text("no audio")
    messages = align(folder).succeeded().messages
    assert "left out: 3" in messages
    reasons = " ".join(skipped(out).values())
    assert all(part in reasons for part in ("too short for the 45 phones", "all zeros", "02.wav"))
    assert (out / "a/01.TextGrid").read_bytes() == clean
    worst = (out / "scores.tsv").read_text("utf-8").splitlines()[1].split("\t")
    assert ("wrong" in worst[0], worst[2]) == (True, "suspect")
    assert "transcripts that seem wrong" in messages


def test_an_earlier_result_goes_when_its_utterance_fails(align, folder, out):
    align(folder).succeeded()
    (folder / "a/01.txt").write_text("SEVEN " * 500)
    align(folder).succeeded()
    assert not (out / "a/01.TextGrid").exists()


def test_it_fails_if_most_is_left_out(align, folder, out):
    for place in PLACES[1:]:
        (folder / f"{place}.txt").write_text("SEVEN " * 500)
    align(folder).refused("3 of 4", "skipped.tsv")
    assert len(skipped(out)) == 3
    assert (out / "a/01.TextGrid").exists()


def test_nothing_of_the_users_is_overwritten(align, folder, out):
    align(folder, to=folder).refused("beside its audio")
    align(folder, to=folder / "a/01.txt").refused("this is a file")
    align(folder).succeeded()
    edited = out / "a/02.TextGrid"
    edited.write_text(edited.read_text() + "\n")
    before = edited.read_bytes()
    align(folder).refused(edited, "overwritten")
    assert edited.read_bytes() == before


def test_new_words_are_listed_and_a_lexicon_corrects_them(align, folder, out, tmp_path):
    (folder / "a/01.txt").write_text("Nive, 東")
    assert "nive" in align(folder).succeeded().messages
    guesses = dict(line.split("\t") for line in (out / "guessed.dict").read_text().splitlines())
    assert (guesses["nive"].split()[0], guesses["東"]) == ("N", "SIL")

    lexicon = tmp_path / "more.dict"
    lexicon.write_text("NIVE F AY V\n東 T UW\n")
    align(folder, "--lexicon", lexicon).succeeded()
    assert not (out / "guessed.dict").read_text()
    phones = [phone for _, _, phone in tiers(out / "a/01.TextGrid")[0]["phones"]]
    assert phones == ["F", "AY", "V", "T", "UW"]
    lexicon.write_text("NIVE F AY V\n東 T QQ\n")
    align(folder, "--lexicon", lexicon).refused(lexicon, "line 2", "QQ")


@pytest.mark.parametrize("stage", ["mono", "tri3"])
def test_no_graph_is_needed_and_python_agrees(align, folder, speech, tiny_run, out, stage):
    model = shutil.copytree(tiny_run / stage / "model", out.with_name("model"))
    (model / "graph.safetensors").unlink(missing_ok=True)
    audio, recognizer = folder / "a/01.wav", Recognizer.load(model)
    align(audio, "--format", "json", model=model).succeeded()
    [utterance] = json.loads((out / "01.json").read_bytes())["utterances"]
    words = recognizer.align(audio, speech[0][1]).words
    assert tuple(Word(**each) for each in utterance["words"]) == words
    assert utterance["words"][0].keys() == {"text", "start", "end", "confidence"}
    with pytest.raises(AsrkitError, match="no decoding graph"):
        recognizer.transcribe(audio)

"""Audio, lexicons and language models as people save them, through whole commands."""

import gzip
import os
import re
import subprocess
import sys

import numpy as np
import soundfile
import soxr

from asrkit.io import audio
from tests.recipes.harness import (
    asrkit,
    audio_of,
    edit_json,
    products,
    read_json,
    run_tiny,
    said,
    scores,
    sentences,
    set_transcript,
    skipped,
)


def test_lossless_copies_and_untidy_text_give_the_same_model(corpus_copy, tiny_run, tmp_path):
    forms = [("WAV", "PCM_24"), ("WAVEX", "PCM_32"), ("FLAC", "PCM_16"), ("NIST", "PCM_16")]
    for number, (utterance, words) in enumerate(said(corpus_copy, "train").items()):
        path, (container, subtype) = audio_of(corpus_copy, utterance), forms[number % len(forms)]
        samples, rate = soundfile.read(path, dtype="int16")
        channels = np.tile(samples[:, None], 1 + number % 3 // 2)
        soundfile.write(path, channels, rate, subtype, format=container)
        set_transcript(corpus_copy, utterance, "“" + ",\u00a0".join(words.title().split()) + "!”")
    lexicon, lm = corpus_copy / "etc/synthetic.dic", corpus_copy / "etc/synthetic.lm"
    rows = [line.replace(" ", ",", 1) for line in lexicon.read_text().splitlines()]
    lexicon.write_bytes("\r".join(["word,phones", *rows]).encode("utf-16"))
    lm.write_bytes(gzip.compress(("Prose.\n" + lm.read_text().lower()).encode("utf-8-sig")))
    run_tiny(corpus_copy, tmp_path / "out", "until=mono").succeeded()
    untidy, clean = products(tmp_path / "out"), products(tiny_run)
    for name in "model/parameters.safetensors", "model/graph.safetensors", "decode/test/hyp.txt":
        assert untidy[f"mono/{name}"] == clean[f"mono/{name}"]


def test_mixed_rates_train_and_too_long_an_utterance_is_left_out(
    corpus_copy, tmp_path, monkeypatch
):
    monkeypatch.setattr(audio, "_upsampling_warnings", {})
    long, *others = said(corpus_copy, "train")
    for utterance, new_rate in zip(others, [8000, 8000, *[22050, 44100, 48000] * 5], strict=False):
        samples, rate = soundfile.read(path := audio_of(corpus_copy, utterance))
        soundfile.write(path, soxr.resample(samples, rate, new_rate), new_rate)
    samples, rate = soundfile.read(path := audio_of(corpus_copy, long))
    soundfile.write(path, np.resize(samples, 16 * rate), rate)
    out = tmp_path / "out"
    outcome = run_tiny(corpus_copy, out, "until=mono", "max_utterance_seconds=15").succeeded()
    assert outcome.messages.count("resampling from 8000 Hz") == 1
    assert list(skipped(out)) == [long]
    assert "16.0 s, and max_utterance_seconds is 15" in skipped(out)[long]
    assert scores(out, "mono")["wer"] < 20


def test_words_like_symbols_are_recognised_and_missing_ones_listed(tiny_corpus, tiny_run, tmp_path):
    model = tiny_run / "tri3/model"
    paths = [audio_of(tiny_corpus, utterance) for utterance in said(tiny_corpus, "test")]
    before = asrkit("transcribe", model, *paths).succeeded().output
    heard = sorted({word for text in sentences(before).values() for word in text.split()})
    names = dict(zip(heard, ["#0", "<eps>", "#1", "0"], strict=False))

    def renamed(text):
        return re.sub(r"[A-Z]{3,}", lambda match: names.get(match[0], match[0]), text)

    lexicon, lm = tmp_path / "new.dic", tmp_path / "new.lm"
    for path in lexicon, lm:
        path.write_text(renamed((tiny_corpus / f"etc/synthetic{path.suffix}").read_text()))
    build = "graph", "build", model, "--lm", lm, "--lexicon", lexicon, "--out", tmp_path / "new"
    asrkit(*build).succeeded()
    assert asrkit("transcribe", tmp_path / "new", *paths).succeeded().output == renamed(before)

    outcome = asrkit("graph", "build", model, "--lm", lm, "--out", tmp_path / "few").succeeded()
    [listed] = re.findall("lacks 4 of its words.*: (.*)", outcome.messages)
    assert set(listed.split(", ")) == set(names.values())


def test_a_models_files_cannot_name_code_to_run(model_copy, tiny_corpus, tmp_path):
    call = {"_target_": "os.mkdir", "_args_": [str(tmp_path / "made")]}
    speech = audio_of(tiny_corpus, next(iter(said(tiny_corpus, "test"))))
    for path in sorted(model_copy.glob("*.json")):
        content = path.read_bytes()
        nested = {
            key: value | call for key, value in read_json(path).items() if type(value) is dict
        }
        edit_json(path, **nested, **call)
        assert asrkit("transcribe", model_copy, speech).status in (0, 2)
        path.write_bytes(content)
    assert not (tmp_path / "made").exists()


def test_an_ascii_locale_reads_and_prints_any_word(tmp_path):
    texts = {"ref": "u café 你好", "hyp": "u 你好", "lexicon": "CAFÉ k a f ɛ\n你好 n i x ɑ"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text, "utf-8")
    command = [sys.executable, "-m", "asrkit", "score", tmp_path / "ref", tmp_path / "hyp"]
    command += ["--details", "--unit", "phone", "--lexicon", tmp_path / "lexicon"]
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(command, env=os.environ | plain, capture_output=True, check=True)
    assert "k a f ɛ n i x ɑ" in done.stdout.decode()

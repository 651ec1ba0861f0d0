import sys
from pathlib import Path

import espeakng_loader
import numpy as np
import pytest

from asrkit.data.corpus import load_waveform
from asrkit.data.sphinx import find_sphinx_files, import_sphinx
from asrkit.data.synthetic import VOICES, main, synthesise_corpus
from asrkit.errors import AsrkitError

SIZE = {"train_voices": 4, "test_voices": 2, "utterances_per_voice": 3}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("synthetic")
    synthesise_corpus(root, **SIZE)
    return root


def contents(root):
    return {path.relative_to(root): path.read_bytes() for path in root.rglob("*.*")}


def test_it_is_a_complete_sphinx_corpus(root):
    corpus, files = import_sphinx(root), find_sphinx_files(root)
    assert {name: len(cuts) for name, cuts in corpus.cuts.items()} == {"train": 12, "test": 6}
    assert not corpus.cuts["train"].speakers & corpus.cuts["test"].speakers
    assert (root / "wav/test/f2/f2-001.wav") in files.sources
    vocabulary = {line.split()[0] for line in files.lexicon.read_text().splitlines()}
    assert all(set(words) <= vocabulary for words in corpus.references["train"].values())
    unigrams = [line.split() for line in files.lm.read_text().splitlines() if "\t" in line]
    assert {word for _, word in unigrams} == vocabulary | {"<s>", "</s>"}
    assert sum(10 ** float(score) for score, _ in unigrams) == pytest.approx(1, abs=1e-4)


def test_speech_lies_between_pauses_of_faint_noise(root):
    for cut in import_sphinx(root).cuts["train"]:
        samples = load_waveform(cut, 16000)
        levels = samples[: len(samples) // 160 * 160].reshape(-1, 160).std(axis=1)
        assert levels.min() > 1e-4
        assert max(*levels[:10], *levels[-10:]) < 0.003
        assert 0.25 < np.abs(samples).max() < 0.7


def test_it_is_the_same_every_time(root, tmp_path):
    synthesise_corpus(tmp_path / "again", **SIZE)
    assert contents(tmp_path / "again") == contents(root)


def test_every_voice_exists():
    # eSpeak NG takes its default voice, silently, in place of a variant that it lacks.
    variants = {path.name for path in Path(espeakng_loader.get_data_path(), "voices/!v").iterdir()}
    assert len(set(VOICES) & variants) == len(VOICES)


def test_the_command_leaves_a_corpus_alone_and_says_what_it_is(root, capsys):
    before = contents(root)
    assert main([str(root)]) == 0
    assert "synthetic speech" in capsys.readouterr().out
    assert contents(root) == before


def test_a_missing_extra_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "espeakng_loader", None)
    assert main([str(tmp_path / "corpus")]) == 2
    assert "asrkit[demo]" in capsys.readouterr().err
    assert not (tmp_path / "corpus").exists()


def test_too_many_voices_are_refused(tmp_path):
    with pytest.raises(AsrkitError, match="at most"):
        synthesise_corpus(tmp_path, train_voices=500)

from dataclasses import replace

import lhotse
import numpy as np
import pytest
import soundfile

from asrkit.data.corpus import hold_out_speakers, load_waveform
from asrkit.data.forms import read_utterances
from asrkit.data.sphinx import import_sphinx
from asrkit.errors import AsrkitError


@pytest.fixture
def root(make_sphinx):
    names = [(speaker, f"{speaker}{take}") for speaker in "abcdefg" for take in (1, 2)]
    fileids = [f"{speaker}/{name}" for speaker, name in names]
    return make_sphinx(fileids, [f"É {speaker} ({name})" for speaker, name in names])


def test_manifests_are_valid_and_repeatable_and_round_trip(root, tmp_path, monkeypatch):
    soundfile.write(root / "wav/a/a1.wav", np.zeros((1001, 2)), 44100)
    cuts = import_sphinx(root).cuts["train"]
    lhotse.validate(cuts, read_data=True)
    cuts.to_file(tmp_path / "first.jsonl")
    monkeypatch.chdir(root)
    import_sphinx(root.relative_to(root)).cuts["train"].to_file(tmp_path / "second.jsonl")
    assert (tmp_path / "first.jsonl").read_bytes() == (tmp_path / "second.jsonl").read_bytes()
    assert list(lhotse.CutSet.from_file(tmp_path / "first.jsonl")) == list(cuts)


def test_waveforms_follow_the_cut(tmp_path):
    path = tmp_path / "stereo.wav"
    soundfile.write(path, np.tile([0.25, 0.5], (16000, 1)), 16000)
    [cut] = read_utterances(path, needs_text=False).cuts
    assert load_waveform(cut, 16000).tolist() == [0.375] * 16000
    assert load_waveform(replace(cut, channel=1, duration=0.5), 16000).tolist() == [0.5] * 8000
    assert len(load_waveform(cut, 8000)) == 8000
    path.unlink()
    with pytest.raises(AsrkitError, match=r"stereo\.wav: no such file"):
        load_waveform(cut, 16000)


def test_truncation_that_a_header_hides_shows_on_loading(tmp_path):
    path = tmp_path / "short.flac"
    soundfile.write(path, np.sin(np.arange(9000)) / 2, 16000)
    path.write_bytes(path.read_bytes()[:-200])
    [cut] = read_utterances(path, needs_text=False).cuts
    with pytest.raises(AsrkitError, match="truncated"):
        load_waveform(cut, 16000)


def test_commands_in_a_manifest_are_refused(root):
    cut = import_sphinx(root).cuts["train"][0]
    cut.recording.sources[0].type = "command"
    with pytest.raises(AsrkitError, match="and not a file"):
        load_waveform(cut, 16000)


def test_folds_hold_out_different_whole_speakers(root):
    corpus = import_sphinx(root)
    folds = [hold_out_speakers(corpus, 2, fold) for fold in range(3)]
    assert [fold.cuts["dev"].speakers for fold in folds] == [set("df"), set("cb"), set("ea")]
    for fold in folds:
        assert not fold.cuts["dev"].speakers & fold.cuts["train"].speakers
        assert all(list(fold.references[name]) == list(fold.cuts[name].ids) for name in fold.cuts)
        assert fold.references["dev"] | fold.references["train"] == corpus.references["train"]
    assert (list(corpus.cuts), len(corpus.cuts["train"])) == (["train"], 14)


def test_a_corpus_keeps_its_own_dev_set(root):
    corpus = hold_out_speakers(import_sphinx(root), 2, 0)
    again = hold_out_speakers(corpus, 1, 0)
    assert again.references["dev"] == corpus.references["dev"]
    assert [len(again.cuts[name]) for name in ("train", "dev", "held_out")] == [8, 4, 2]


@pytest.mark.parametrize(
    ("count", "fold", "cause"),
    [(7, 0, "7 of 7"), (0, 0, "0 of 7"), (2, 3, "folds 0 to 2"), (2, -1, "no fold -1")],
)
def test_impossible_folds_are_explained(root, count, fold, cause):
    with pytest.raises(AsrkitError, match=cause):
        hold_out_speakers(import_sphinx(root), count, fold)

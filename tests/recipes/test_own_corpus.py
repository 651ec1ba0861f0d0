"""A recipe on a user's folder, with corpus.importer=auto."""

import os
import shutil

import pytest
import soundfile

from tests.recipes import harness
from tests.recipes.harness import audio_of, run_tiny, said, sentences, skipped


@pytest.fixture
def folder(tiny_corpus, tmp_path):
    root = shutil.copytree(tiny_corpus / "wav/train", tmp_path / "my voices [é=1,2]")
    for name, text in said(tiny_corpus, "train").items():
        next(root.glob(f"*/{name}.wav")).with_suffix(".txt").write_text(text.capitalize() + ".")
    return root


@pytest.fixture
def run(tiny_corpus, tmp_path):
    files = [f"lexicon={tiny_corpus}/etc/synthetic.dic", f"lm={tiny_corpus}/etc/synthetic.lm"]
    settings = ["corpus=auto", "until=mono", "jobs=1", *files]
    return lambda root, *more: run_tiny(root, tmp_path / "out", *settings, *more)


def test_changed_audio_or_text_runs_the_stages_again(folder, run, tmp_path):
    (folder / "john/broken.wav").write_text("not audio")
    (folder / "john/broken.txt").write_text("one")
    for path in list(folder.glob("annie/annie-001.*")):  # a name in Latin-1
        path.rename(path.with_stem(os.fsdecode(b"caf\xe9")))
    assert "mono" in run(folder).succeeded().steps_run
    out = tmp_path / "out"
    train, dev = (sentences((out / f"data/{n}.utt2spk").read_text()) for n in ("train", "dev"))
    assert (len(train), len(dev)) == (31, 6)
    assert set(train.values()).isdisjoint(dev.values())
    assert harness.scores(out, "mono", "dev")["sentences"] == 6
    assert list(skipped(out)) == ["broken"]
    assert not run(folder).succeeded().steps_run

    audio = next(folder.glob(f"*/{max(train)}.wav"))
    before = audio.stat()
    samples, rate = soundfile.read(audio)
    soundfile.write(audio, samples / 2, rate)
    os.utime(audio, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert {"features train", "mono"} <= run(folder).succeeded().steps_run
    audio.with_suffix(".txt").write_text(audio.with_suffix(".txt").read_text() + " one")
    assert {"corpus", "mono"} <= run(folder).succeeded().steps_run


def test_three_utterances_from_commands_train_only_with_the_flag(tiny_corpus, run, tmp_path):
    texts = dict(list(said(tiny_corpus, "train").items())[:3])
    (data := tmp_path / "data").mkdir()
    (data / "wav.scp").write_text("".join(f"{u} cat {audio_of(tiny_corpus, u)} |\n" for u in texts))
    (data / "text").write_text("".join(f"{name} {text}\n" for name, text in texts.items()))
    run(data).refused("wav.scp, line 1", "corpus.allow_commands=true")
    run(data, "corpus.allow_commands=true").succeeded()
    assert harness.scores(tmp_path / "out", "mono", "dev")["sentences"] == 1
    assert '"command"' not in (tmp_path / "out/data/train.cuts.jsonl").read_text()


def test_a_published_layout_keeps_its_own_sets(tiny_corpus, run, tmp_path):
    run(tiny_corpus, "corpus.held_out_share=0").succeeded()
    assert harness.scores(tmp_path / "out", "mono", "test")["sentences"] == 12

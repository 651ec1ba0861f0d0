"""What a command may replace, and how `align` and `transcribe` go on after a stop."""

import csv
import errno
import os
import shutil

import pytest

from asrkit.cli import transcribe
from asrkit.io.outputs import RECORD_FILE, Outputs
from asrkit.recognizer.alignment import corpus as align
from tests.recipes.harness import asrkit, audio_of, edit_json, read_json, run_tiny, said

UTTERANCES = "f2-001", "m3-002", "m3-003"
both_commands = pytest.mark.parametrize("command", ["align", "transcribe"])


@pytest.fixture
def model(tiny_run):
    return tiny_run / "mono/model"


@pytest.fixture
def lm(tiny_corpus):
    return tiny_corpus / "etc/synthetic.lm"


@pytest.fixture
def corpus(tiny_corpus, tmp_path):
    def write(name, *places, utterances=UTTERANCES):
        for place, utterance in zip(places, utterances, strict=False):
            (tmp_path / name / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(audio_of(tiny_corpus, utterance), tmp_path / name / f"{place}.wav")
            (tmp_path / name / f"{place}.txt").write_text(said(tiny_corpus, "test")[utterance])
        return tmp_path / name

    return write


def contents(folder):
    paths = filter(os.path.isfile, folder.rglob("[!.]*"))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def test_a_graph_never_replaces_another_acoustic_model(model, model_copy, lm, tmp_path):
    before = contents(model_copy)
    build = "graph", "build", "--lm", lm, "--out"
    asrkit(*build, model_copy, model).refused(model_copy, "another acoustic model")
    assert contents(model_copy) == before
    asrkit(*build, tmp_path / "built", model_copy).succeeded()
    shutil.copytree(model, model_copy, dirs_exist_ok=True)  # as if it were trained again
    asrkit(*build, tmp_path / "built", model_copy).succeeded()
    name = "parameters.safetensors"
    assert contents(tmp_path / "built")[name] == contents(model)[name]


@pytest.mark.parametrize("name", ["results.json", "skipped.tsv"])
def test_a_run_spares_a_users_file(name, tiny_corpus, tmp_path):
    (tmp_path / name).write_text("{}")
    run_tiny(tiny_corpus, tmp_path).refused(tmp_path / name, "did not write")
    assert contents(tmp_path) == {name: b"{}"}


def test_a_run_spares_edited_settings(tiny_corpus, lm, run_copy):
    folder = run_copy / "mono/model"
    edit_json(folder / "search.json", beam=15.5)
    asrkit("graph", "build", folder, "--lm", lm, "--out", folder).succeeded()
    assert "stays as it is" in run_tiny(tiny_corpus, run_copy, "until=mono").succeeded().messages
    run_tiny(tiny_corpus, run_copy, "until=mono", "search.beam=14").refused("search.json")
    assert read_json(folder / "search.json")["beam"] == 15.5


def test_a_run_spares_the_models_of_another_corpus_and_its_own_input(corpus, run_copy):
    before = contents(run_copy / "mono") | contents(run_copy / "data")
    asrkit("train", corpus("other", "a", "b", "c"), "--out", run_copy).refused("another corpus")
    asrkit("train", run_copy / "data/train.cuts.jsonl", "--out", run_copy).refused("reads this")
    assert contents(run_copy / "mono") | contents(run_copy / "data") == before


@both_commands
def test_another_recording_of_the_same_name_is_refused(command, model, corpus, tmp_path):
    monday, tuesday = corpus("mon", "call"), corpus("tue", "call", utterances=UTTERANCES[1:])
    out = tmp_path / "out"
    asrkit(command, model, monday / "call.wav", "--out", out).succeeded()
    before = contents(out)
    asrkit(command, model, tuesday / "call.wav", "--out", out).refused(monday / "call.wav")
    assert contents(out) == before
    moved = monday.rename(tmp_path / "moved")
    asrkit(command, model, moved / "call.wav", "--out", out).succeeded()


@both_commands
def test_after_a_full_disk_only_the_rest_is_done(command, model, corpus, tmp_path, monkeypatch):
    root, out, write = corpus("in", "a", "b", "c"), tmp_path / "out", Outputs.write
    asrkit(command, model, root, "--out", tmp_path / "whole").succeeded()

    def write_until_full(self, name, *rest):
        if name.startswith("c."):
            with (out / RECORD_FILE).open("a") as record:
                record.write('{"format": "asr')
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Outputs, "write", write_until_full)
        asrkit(command, model, root, "--out", out).refused("No space")
    module, name = (
        (align, "_align_all") if command == "align" else (transcribe, "transcribe_sources")
    )
    work, counts = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *given: counts.append(len(given[1])) or work(*given))
    for _ in range(2):
        asrkit(command, model, root, "--out", out).succeeded()
        assert contents(out) == contents(tmp_path / "whole")
    assert counts == [1, 3]


def test_a_file_is_known_before_it_has_its_name(tmp_path):
    for text in "first", "second":  # with no end of the command between them, as after a kill
        Outputs(tmp_path).write("a", text, ["audio"])
    Outputs(tmp_path).record({"a": "the hash of a text that never got there"}, ["audio"])
    assert Outputs(tmp_path).obstacle("a", ["audio"]) is None


@both_commands
def test_a_result_goes_when_its_audio_is_damaged(command, model, corpus, tmp_path):
    root, out = corpus("in", "x/a", "x/b", "y/c"), tmp_path / "out"
    asrkit(command, model, root, "--out", out).succeeded()
    (root / "x/a.wav").write_text("not audio")
    for path in root.glob("x/b.*"):  # no longer of the corpus, which is no failure
        path.unlink()
    asrkit(command, model, root, "--out", out)
    assert [path.stem for path in sorted(out.glob("[xy]/*"))] == ["b", "c"]


def test_a_transcript_outlives_its_audio(model, corpus, tmp_path):
    command = "transcribe", model, corpus("in", "a") / "a.wav", "--out", tmp_path / "out"
    asrkit(*command).succeeded()
    (tmp_path / "in/a.wav").unlink()
    asrkit(*command).refused("a.wav")
    assert (tmp_path / "out/a.txt").exists()


def test_names_stay_text_in_a_spreadsheet(model, corpus, tmp_path):
    root, out = corpus("in", "=1+1", '"open', "@sum"), tmp_path / "out"
    (root / "+bad.wav").write_text("not audio")
    (root / "+bad.txt").write_text("YES")

    def table(name):
        with (out / name).open(newline="") as file:
            return list(csv.reader(file, delimiter="\t"))[1:]

    asrkit("align", model, root, "--out", out).succeeded()
    scores = {name: float(score) for name, score, _, _ in table("scores.tsv")}
    assert scores.keys() == {"'=1+1", '"open', "'@sum"}
    assert [row[0] for row in table("skipped.tsv")] == ["'+bad"]


@pytest.mark.parametrize(("command", "form"), [("align", "ctm"), ("transcribe", "json")])
def test_the_longest_names_get_results(command, form, model, corpus, tmp_path):
    root, out = corpus("in", "é" * 125 + "a", "é" * 125 + "b", "c" * 246), tmp_path / "out"
    asrkit(command, model, root, "--out", out, "--format", form).succeeded()
    assert len(list(out.glob(f"[éc]*.{form}"))) == (6 if command == "align" else 3)


def test_other_commands_replace_their_own_result_and_no_other(model, tiny_run, corpus, tmp_path):
    first, second = corpus("mon", "a", "b"), corpus("tue", "a")
    lattices = [tiny_run / stage / "decode/test" for stage in ("mono", "tri1")]
    for command, (given, other), out in [
        (["features"], (first, second), [f"ark,scp:{tmp_path}/a.ark,{tmp_path}/a.scp"]),
        (["features"], (first, second), [f"htk:{tmp_path}/htk"]),
        (["export", "data"], (first, second), ["--out", tmp_path / "data"]),
        (["export", "lattices"], lattices, ["--out", tmp_path / "kaldi"]),
        (["lattice", "prune", "--beam", 1], lattices, ["--out", tmp_path / "pruned"]),
        (["lattice", "to-slf"], lattices, ["--out", tmp_path / "slf"]),
    ]:
        for _ in range(2):
            asrkit(*command, given, *out).succeeded()
        before = contents(tmp_path)
        asrkit(*command, other, *out).refused("the result of", given)
        assert contents(tmp_path) == before

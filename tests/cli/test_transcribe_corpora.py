import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from asrkit import Recognizer
from asrkit.speech.inputs import find_recordings
from tests.recipes.harness import asrkit, audio_of, said, sentences


@pytest.fixture
def model(tiny_run):
    return tiny_run / "tri3/model"


@pytest.fixture
def words(tiny_corpus):
    return said(tiny_corpus, "test")


@pytest.fixture
def tree(tiny_corpus, tmp_path):
    def tree(files):
        for name, utterance in files.items():
            (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            samples, rate = soundfile.read(audio_of(tiny_corpus, utterance))
            soundfile.write(tmp_path / "in" / name, samples, rate)
        return tmp_path / "in"

    return tree


def contents(folder):
    files = (path for path in folder.rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text("utf-8") for path in files}


def test_a_folder_is_mirrored_and_bad_files_are_listed(model, tree, words, tmp_path):
    odd = "b/é [1], x=2.v1"
    root = tree({"a/01.wav": "f2-001", "b/01.WAV": "m3-002", f"{odd}.flac": "m3-002"})
    soundfile.write(root / "a/empty.wav", np.zeros(0), 16000)
    (root / "a/._01.wav").write_bytes(b"\0\5\x16\7")
    (root / "a/text.wav").write_text("not audio")
    whole = (root / f"{odd}.flac").read_bytes()
    (root / "b/cut.flac").write_bytes(whole[: len(whole) // 2])
    outcome = asrkit("transcribe", model, root, "--out", tmp_path / "out")
    outcome.refused("text.wav", "cut.flac", "4 transcribed, 2 left out")
    found = contents(tmp_path / "out")
    rows = [line.split("\t") for line in found.pop("skipped.tsv").splitlines()[1:]]
    assert sorted(name for name, _, _ in rows) == ["cut", "text"]
    expected = {"a/01": "f2-001", "b/01": "m3-002", odd: "m3-002", "a/empty": None}
    assert found == {f"{place}.txt": words.get(u, "") + "\n" for place, u in expected.items()}
    printed = sentences(asrkit("transcribe", model, root).output)
    assert sorted(printed) == ["a/01", "b/01", "empty", "é_[1],_x=2.v1"]


def test_no_file_is_replaced_unasked(model, tree, words):
    root = tree({"01.wav": "f2-001"})
    (root / "01.txt").write_text("my own transcript")
    asrkit("transcribe", model, root, "--out", root).refused("01.txt", "did not write")
    asrkit("transcribe", model, root, "--out", root / "01.txt").refused("this is a file")
    assert (root / "01.txt").read_text() == "my own transcript"
    (root / "01.txt").unlink()
    for _ in range(2):
        asrkit("transcribe", model, root, "--out", root).succeeded()
    assert (root / "01.txt").read_text() == words["f2-001"] + "\n"
    (root / "01.txt").write_text("corrected")
    asrkit("transcribe", model, root, "--out", root).refused("01.txt", "edited")


def test_inputs_that_share_names_share_no_id_and_no_file(tree):
    names = ["a/01.wav", "a/01.flac", "b/01.wav", "x y.wav", "x_y.wav"]
    root = tree(dict.fromkeys([*names, "c/s/01.wav", "d/s/01.wav"], "f2-001"))
    found = find_recordings([root / name for name in [*names, "c", "d"]], "auto", False)
    places = ["a/01", "a/01-2", "b/01", "x y", "x_y", "c/s/01", "d/s/01"]
    assert [each.place for each in found] == places
    assert len({each.id for each in found}) == 7
    assert [each.source.speaker for each in found] == [None] * 5 + ["c/s", "d/s"]


def test_the_formats_agree(model, tree, tmp_path):
    root = tree({"a/01.wav": "f2-001", "b/01.wav": "m3-002"})
    files = [root / "a/01.wav", root / "b/01.wav"]
    for form in "json", "ctm", "srt":
        asrkit("transcribe", model, *files, "--format", form, "--out", tmp_path / "out").succeeded()
    found = contents(tmp_path / "out")
    assert len(found) == 6
    heard = json.loads(found["b/01.json"])["words"]
    rows = [line.split()[2:] for line in found["b/01.ctm"].splitlines()]
    assert [row[2] for row in rows] == [word["text"] for word in heard] != []
    np.testing.assert_allclose(
        [[float(row[column]) for column in (0, 1, 3)] for row in rows],
        [[word["start"], word["end"] - word["start"], word["confidence"]] for word in heard],
        atol=0.002,
    )
    assert found["b/01.srt"].startswith(f"1\n00:00:{heard[0]['start']:06.3f}".replace(".", ","))
    assert asrkit("transcribe", model, files[1], "--format", "srt").output == found["b/01.srt"]
    asrkit("transcribe", model, *files, "--format", "srt").refused("--out DIR")


def test_a_table_pools_its_speakers_and_keeps_its_order(model, tiny_corpus, tmp_path):
    names = ["m3-001", "f2-001", "m3-002", "f2-002"]
    files = [audio_of(tiny_corpus, name) for name in names]
    rows = (f"{file}\t{name[:2]}\n" for name, file in zip(names, files, strict=True))
    (tmp_path / "list.tsv").write_text("path\tspeaker\n" + "".join(rows))
    recognizer = Recognizer.load(model)
    for choice, speakers in ("auto", "abab"), ("separate", [None] * 4), ("same", "aaaa"):
        command = "transcribe", model, tmp_path / "list.tsv", "--format", "json", "--jobs", 2
        outcome = asrkit(*command, "--speakers", choice).succeeded()
        lines = list(map(json.loads, outcome.output.splitlines()))
        assert [line["id"] for line in lines] == names
        expected = recognizer.transcribe(files, speakers=list(speakers))
        assert [[word["confidence"] for word in line["words"]] for line in lines] == [
            pytest.approx([word.confidence for word in each.words], abs=1e-6) for each in expected
        ]
        if choice == "auto":
            assert "too little speech to adapt in full: m3 (" in outcome.messages


def test_segments_channels_and_hostile_ids(model, tiny_corpus, words, tmp_path):
    first, second = (soundfile.read(audio_of(tiny_corpus, u))[0] for u in ("f2-001", "m3-002"))
    stereo = np.zeros((len(second) + 16000 + len(first), 2))
    stereo[: len(first), 0], stereo[16000 : 16000 + len(second), 1] = first, second
    soundfile.write(tmp_path / "call.wav", stereo, 16000)
    (tmp_path / "list.csv").write_text(
        "id,path,channel,start,end,speaker\n"
        f"../../up,call.wav,0,0,{len(first) / 16000},f\n"
        f'"<b>""x",call.wav,1,1,{1 + len(second) / 16000},m\n'
    )
    out = tmp_path / "deep/out"
    asrkit("transcribe", model, tmp_path / "list.csv", "--format", "json", "--out", out).succeeded()
    found = {line["id"]: line["text"] for line in map(json.loads, contents(out).values())}
    assert found == {"../../up": words["f2-001"], '<b>"x': words["m3-002"]}


def test_commands_run_only_when_allowed(model, tiny_corpus, words, tmp_path):
    (tmp_path / "wav.scp").write_text(f"u cat {audio_of(tiny_corpus, 'f2-001')} |\n")
    asrkit("transcribe", model, tmp_path).refused("--allow-commands")
    outcome = asrkit("transcribe", model, tmp_path, "--allow-commands").succeeded()
    assert sentences(outcome.output) == {"u": words["f2-001"]}


def test_a_subfolder_of_several_voices_is_not_taken_for_one(an4_run, an4_root, tmp_path):
    (tmp_path / "monday").mkdir()
    for speaker in "fcaw", "mmxg":
        for path in (an4_root / "wav/an4test_clstk" / speaker).iterdir():
            shutil.copy(path, tmp_path / "monday")
    command = "transcribe", an4_run / "tri3/model", "--format", "json"
    mixed = asrkit(*command, tmp_path).succeeded().output
    assert mixed != asrkit(*command, tmp_path, "--speakers", "same").succeeded().output


def test_plain_files_need_no_slow_import():
    code = "import sys, asrkit.cli.transcribe; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "asrkit.decoding.decoder" in loaded.split()
    assert not {"lhotse", "hydra", "rich", "torchaudio", "k2"} & set(loaded.split())


@pytest.mark.parametrize("name", ["01.lab", "01.TextGrid", "all.trans.txt"])
def test_no_transcript_is_hidden_unasked(model, tree, name):
    root = tree({"01.wav": "f2-001"})
    (root / name).write_text("01 mine")
    asrkit("transcribe", model, root / "01.wav", "--out", root).refused(name, "in its place")
    assert not (root / "01.txt").exists()


def test_a_hidden_transcript_and_a_broken_file_are_named(tree):
    root = tree({"01.wav": "f2-001"})
    for name in "01.txt", "01.lab", "02.wav", "02.txt":
        (root / name).write_text("one")
    found = asrkit("validate", root).output
    assert "01.lab: passed over for 01.txt" in found
    assert "02.wav" in found and "02.txt" not in found


def test_out_is_not_a_file_name(model, tree, tmp_path):
    root = tree({"01.wav": "f2-001"})
    (root / "01.txt").write_text("one")
    for command, out in ("transcribe", tmp_path / "a.srt"), ("align", tmp_path / "a.TextGrid"):
        asrkit(command, model, root, "--out", out).refused(out, "named like a file")
        assert not out.exists()


def test_a_transcript_in_place_of_its_audio(model, tmp_path):
    (path := tmp_path / "a.TextGrid").write_text('File type = "ooTextFile"')
    asrkit("transcribe", model, path).refused(path, "Give the audio file")
    asrkit("align", model, path, "--out", tmp_path / "out").refused(path, "Give the audio file")

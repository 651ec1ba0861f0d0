import json
import shutil

import numpy as np
import pytest
import soundfile

from tests.recipes.harness import asrkit, audio_of, said, sentences


@pytest.fixture
def model(tiny_run):
    return tiny_run / "tri3/model"


def test_a_bad_file_is_named_and_the_others_are_transcribed(model, tiny_corpus, tmp_path):
    good = [audio_of(tiny_corpus, name) for name in ("m3-002", "f2-001")]
    bad = [tmp_path / name for name in ("absent.wav", "text.wav", "nothing.wav")]
    bad[1].write_text("not audio")
    bad[2].touch()
    outcome = asrkit("transcribe", model, good[0], *bad, good[1])
    outcome.refused(f"{bad[0]}: no such", f"{bad[1]}: this is", f"{bad[2]}: the file is empty")
    assert outcome.output == asrkit("transcribe", model, *good).succeeded().output
    assert list(sentences(outcome.output)) == ["m3-002", "f2-001"]


def test_a_file_without_words_gives_its_id_alone(model, tmp_path):
    soundfile.write(tmp_path / "my call.wav", np.zeros(0), 16000)
    assert asrkit("transcribe", model, tmp_path / "my call.wav").succeeded().output == "my_call\n"


def test_files_of_one_name_get_different_ids(model, tiny_corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in "ab":
        (tmp_path / folder).mkdir()
        shutil.copy(audio_of(tiny_corpus, "f2-001"), f"{folder}/01.wav")
    outcome = asrkit("transcribe", model, "a/01.wav", "b/01.wav").succeeded()
    assert list(sentences(outcome.output)) == ["a/01.wav", "b/01.wav"]


def test_json_has_words_with_times(model, tiny_corpus):
    outcome = asrkit("transcribe", model, audio_of(tiny_corpus, "f2-001"), "--format", "json")
    line = json.loads(outcome.succeeded().output)
    assert (line["id"], line["text"]) == ("f2-001", said(tiny_corpus, "test")["f2-001"])
    assert [word["text"] for word in line["words"]] == line["text"].split()
    # The corpus puts a pause of 0.15 to 0.35 s before the speech.
    assert 0.1 < line["words"][0]["start"] < 0.45


def test_a_folder_that_is_not_a_model(tiny_run, model, tmp_path):
    asrkit("transcribe", tiny_run / "tri3", "a.wav").refused(f"Did you mean {model}?")
    asrkit("info", tiny_run).refused("not a model", model)
    asrkit("info", tmp_path / "absent").refused(tmp_path / "absent", "no such folder")


def test_swapped_arguments_are_blamed_on_the_order(model, tiny_corpus, tmp_path):
    audio, out = audio_of(tiny_corpus, "f2-001"), tmp_path / "out"
    for command in "transcribe", "align":
        asrkit(command, audio, model, "--out", out).refused("not a model", "comes before")
    assert not out.exists()


def test_a_final_model_is_the_only_one_suggested(tmp_path):
    for name in "model", "mono/model":
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "model.json").touch()
    asrkit("info", tmp_path).refused(f"Did you mean {tmp_path / 'model'}?")

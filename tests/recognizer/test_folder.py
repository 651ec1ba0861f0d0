import shutil

import pytest
import torch

from asrkit.decoding.search_space import load_search_space, save_whole
from asrkit.model.folder import load_model, load_search
from tests.recipes.harness import STAGES, asrkit, audio_of, edit_json, read_json

JSON_FILES = ["model.json", "lexicon.json", "search.json"]
FILES = [*JSON_FILES, "parameters.safetensors", "graph.safetensors"]


@pytest.fixture
def transcribe(model_copy, tiny_corpus):
    return lambda: asrkit("transcribe", model_copy, audio_of(tiny_corpus, "f2-001"))


@pytest.mark.parametrize("stage", STAGES)
def test_loading_and_saving_loses_nothing(stage, tiny_run, tmp_path):
    folder = tiny_run / stage / "model"
    model = load_model(folder, torch.device("cpu"))
    save_whole(model, load_search_space(folder, model), load_search(folder), tmp_path)
    for name in FILES:
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes(), name


@pytest.mark.parametrize("name", FILES)
def test_a_truncated_or_missing_file_is_named(name, model_copy, transcribe):
    path = model_copy / name
    path.write_bytes(path.read_bytes()[:-10])
    transcribe().refused(f"{path}: this is damaged", "Copy it again")
    path.unlink()
    transcribe().refused(model_copy, "no decoding graph" if "graph" in name else name)


@pytest.mark.parametrize("name", JSON_FILES)
def test_a_newer_version_is_refused_by_name(name, model_copy, transcribe):
    edit_json(model_copy / name, version=99)
    transcribe().refused(model_copy / name, "version 99", "Upgrade asrkit")


@pytest.mark.parametrize("stage", ["mono", "tri2"])
@pytest.mark.parametrize("name", ["model.json", "parameters.safetensors", "graph.safetensors"])
def test_a_file_of_another_model_is_refused(stage, name, tiny_run, model_copy, transcribe):
    shutil.copy(tiny_run / stage / "model" / name, model_copy)
    transcribe().refused(model_copy, "Copy it again")


def test_a_lexicon_that_the_graph_was_not_built_for(model_copy, transcribe):
    path = model_copy / "lexicon.json"
    edit_json(path, pronunciations=read_json(path)["pronunciations"][:5])
    transcribe().refused(model_copy, "another lexicon")


@pytest.mark.parametrize(
    "change", [{"acoustic_model": "other"}, {"features": {"kind": "other"}}, {"context": {}}]
)
def test_a_description_that_makes_no_sense(change, model_copy, transcribe):
    edit_json(model_copy / "model.json", **change)
    transcribe().refused(model_copy, "damaged")


@pytest.mark.parametrize(
    ("key", "value"),
    [("beam", -1), ("bean", 10), ("word_penalty", "high"), ("adaptation_passes", 1.5)],
)
def test_a_mistake_in_the_search_settings_is_named(key, value, model_copy, transcribe):
    edit_json(model_copy / "search.json", **{key: value})
    transcribe().refused(model_copy / "search.json", key, "Correct the file")


def test_the_search_settings_are_used(model_copy, transcribe):
    words = transcribe().succeeded().output.split()
    edit_json(model_copy / "search.json", word_penalty=1000, lattice_beam=50, beam=50)
    assert len(transcribe().succeeded().output.split()) < len(words)


def test_a_word_added_to_the_lexicon_cannot_shift_the_graphs_words(model_copy, transcribe):
    entries = read_json(model_copy / "lexicon.json")["pronunciations"]
    edit_json(model_copy / "lexicon.json", pronunciations=[["AAA", *entries[-1][1:]], *entries])
    transcribe().refused(model_copy, "another lexicon")

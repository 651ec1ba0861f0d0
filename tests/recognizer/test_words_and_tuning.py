"""Giving a recognizer other words and other settings, from Python and from the command."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from asrkit import AsrkitError, Recognizer
from asrkit.lattice.word_paths import arc_scores
from tests.recipes.harness import asrkit, audio_of, edit_json, read_json, said, sentences

STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def recognizer():
    return Recognizer.load(STORED / "v2")


@pytest.fixture(scope="module")
def speech(tiny_corpus):
    texts = said(tiny_corpus, "test")
    return [audio_of(tiny_corpus, name) for name in texts], list(texts.values())


def by_command(files, *flags):
    heard = sentences(asrkit("transcribe", STORED / "v2", *files, *flags).succeeded().output)
    return [heard[file.stem] for file in files]


def texts_of(recognizer, files):
    return [each.text for each in recognizer.transcribe(files)]


def test_python_does_what_lm_and_text_do(recognizer, speech, tmp_path):
    (files, texts), path = speech, tmp_path / "sentences.txt"
    path.write_text("\n".join(texts[:2]))
    expected = by_command(files, "--text", path)
    assert expected[:2] == texts[:2] and expected != texts_of(recognizer, files)
    for given in texts[:2], iter(texts[:2]), "\n".join(texts[:2]), path, str(path):
        assert texts_of(recognizer.with_text(given), files) == expected
    asrkit("lm", "estimate", path, "--out", arpa := tmp_path / "lm.arpa").succeeded()
    assert texts_of(recognizer.with_lm(arpa), files) == by_command(files, "--lm", arpa) == expected
    tree = Recognizer.load(STORED / "v2", backend="tree").with_lm(arpa)
    assert texts_of(tree, files[:2]) == texts[:2]


def test_a_text_keeps_rescoring_and_alignment_and_can_be_saved(
    recognizer, speech, tiny_corpus, tmp_path
):
    (files, texts), [lm] = speech, tiny_corpus.glob("etc/*.lm")
    narrow = recognizer.with_rescoring(lm).with_text(texts[:1])
    assert narrow.transcribe(files[0]).text == texts[0] and narrow._decoder.rescoring
    assert not narrow.align(files[1], texts[1]).guessed
    narrow.save(tmp_path / "model")
    loaded = Recognizer.load(tmp_path / "model")
    assert loaded.word_ids() == narrow.word_ids() != recognizer.word_ids()
    assert loaded.transcribe(files[0]).text == texts[0]


def test_a_language_models_slots_are_filled(recognizer, speech, tmp_path):
    (files, texts), path = speech, tmp_path / "text.txt"
    first, *rest = texts[0].split()
    path.write_text(" ".join(["$FIRST", *rest]))
    asrkit("lm", "estimate", path, "--out", arpa := tmp_path / "lm.arpa").succeeded()
    filled = recognizer.with_lm(arpa, slots=["FIRST"]).with_class("FIRST", [first])
    filled.save(tmp_path / "model")
    for each in filled, Recognizer.load(tmp_path / "model"):
        found = each.transcribe(files[0])
        assert (found.text, found.words[0].word_class) == (texts[0], "FIRST")
    tree = Recognizer.load(STORED / "v2", backend="tree").with_grammar(["YES"])
    tree.with_lm(arpa, slots=["FIRST"]).save(tmp_path / "tree")
    assert not (tmp_path / "tree/graph.safetensors").exists()
    later = Recognizer.load(tmp_path / "tree").with_class("FIRST", [first])
    assert later.transcribe(files[0]).text == texts[0]


def test_a_tree_model_builds_a_graph_for_a_text(speech, tiny_corpus, tmp_path):
    (files, texts), [lm] = speech, tiny_corpus.glob("etc/*.lm")
    (path := tmp_path / "text.txt").write_text(texts[0])
    flags = "--text", path, "--rescore-lm", lm, "--on-the-fly"
    assert "SEVEN" in asrkit("transcribe", STORED / "v1-tree", files[0], *flags).succeeded().output
    assert Recognizer.load(STORED / "v1-tree").with_text(path)._space.graph


def test_edited_settings_are_kept(tiny_corpus, tmp_path):
    model, [lm] = shutil.copytree(STORED / "v2", tmp_path / "model"), tiny_corpus.glob("etc/*.lm")
    edits = {"precision": "float32", "word_beam_share": 0.5}
    edit_json(model / "search.json", **edits)
    asrkit("graph", "build", model, "--lm", lm, "--out", tmp_path / "built").succeeded()
    Recognizer.load(model).save(tmp_path / "saved")
    for name in "built", "saved":
        assert edits.items() <= read_json(tmp_path / name / "search.json").items()


@pytest.mark.parametrize(
    "form",
    [
        "public <s> = {0} | {1};",
        "#JSGF V1.0;\ngrammar g;\npublic <s> = {0} | {1};",
        "{0}\n{1}",
        None,
    ],
)
def test_a_grammar_may_be_a_string_or_a_list(form, recognizer, speech):
    files, texts = speech
    bound = recognizer.with_grammar(form.format(*texts) if form else texts[:2])
    assert texts_of(bound, files[:2]) == texts[:2]
    assert set(texts_of(bound, files[2:5])) <= set(texts[:2])


@pytest.mark.parametrize("method", ["with_grammar", "with_text", "with_lm"])
def test_a_mistyped_path_is_not_taken_for_words(method, recognizer):
    with pytest.raises(AsrkitError, match=r"my yes\.txt"):
        getattr(recognizer, method)("my yes.txt")


def test_the_search_is_tuned(recognizer, speech):
    files, usual = speech[0][:4], texts_of(recognizer, speech[0][:4])
    for key, value in ("word_penalty", 40), ("lm_weight", 300), ("beam", 0.5), ("max_active", 1):
        tuned = texts_of(recognizer.with_search(**{key: value}), files)
        assert tuned == by_command(files, f"--{key.replace('_', '-')}", value) != usual, key
    with pytest.raises(AsrkitError, match="lm_weight"):
        recognizer.with_search(lm_weight="high")
    asrkit("transcribe", STORED / "v2", files[0], "--beam", "-1").refused("beam")


@pytest.mark.parametrize("backend", ["native", "tensor", "tree"])
def test_the_word_penalty_enters_the_search_and_stays_out_of_the_lattice(backend, speech):
    """A lattice of the best path alone leaves the penalty nothing to choose among afterwards."""
    waveform = torch.from_numpy(soundfile.read(speech[0][0], dtype="float32")[0])
    recognizer = Recognizer.load(STORED / "v2", backend=backend)
    acoustic = recognizer._model.acoustic
    scores = acoustic.scores(acoustic.inputs([waveform])).scores

    def best(penalty):
        decoder = recognizer.with_search(word_penalty=penalty, lattice_beam=0.01)._decoder
        [lattice] = decoder.word_lattices(scores)
        unpenalised = decoder.header.weighting._replace(word_penalty=0.0)
        return np.count_nonzero(lattice.words), arc_scores(lattice, unpenalised).sum()

    assert best(0.2) == pytest.approx(best(0.0), abs=0.01)
    assert best(-15.0)[0] > best(0.0)[0]

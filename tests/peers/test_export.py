import gzip
import shutil

import kaldiio
import numpy as np
import pytest
import torch

from asrkit.model.folder import load_model, load_search
from benchmarks.peers import exported
from tests.recipes.harness import asrkit, edit_json, sentences

WIDE_BEAM = 40.0  # so that neither decoder prunes the best path


@pytest.fixture(scope="module", params=["mono", "tri3"])
def system(request, tiny_run, tmp_path_factory):
    """A model, and a folder of its alignments and log-likelihoods for the test set."""
    out, model = tmp_path_factory.mktemp("export"), tiny_run / request.param / "model"
    for kind in "alignments", "log-likelihoods":
        cuts = tiny_run / "data/test.cuts.jsonl"
        asrkit("export", kind, model, cuts, "--out", out / kind).succeeded()
    return load_model(model, torch.device("cpu")), out, model.parent


def test_kaldi_gives_the_same_numbers_to_transitions_and_pdfs(system, peers):
    transitions, folder = system[0].transitions, system[1] / "alignments"
    ours = np.column_stack([transitions.phones, transitions.pdfs, transitions.is_loop])[1:]
    np.testing.assert_array_equal(peers.submit(exported.transition_table, folder).result(), ours)

    rng, tree = np.random.default_rng(0), transitions.tree
    windows = rng.integers(len(tree.roots), size=(3000, tree.width))
    windows[:, tree.centre] = rng.integers(1, len(tree.roots), len(windows))
    classes = rng.integers(transitions.num_hmm_states[windows[:, tree.centre]])
    theirs = peers.submit(exported.tree_pdfs, folder, windows, classes).result()
    np.testing.assert_array_equal(theirs, tree.pdfs(windows, classes))


def test_alignments_are_paths_of_kaldis_training_graphs(system, tiny_run, peers, hmm_gmm_decoders):
    folder, texts = system[1] / "alignments", sentences((tiny_run / "data/test.txt").read_text())
    with gzip.open(folder / "ali.1.gz") as file:
        found = {name: ids.tolist() for name, ids in kaldiio.load_ark(file)}
    assert list(found) == sorted(texts)
    alignments, said = list(found.values()), [texts[name] for name in found]
    assert all(peers.submit(exported.accepted, folder, alignments, said).result())
    longer = [f"{text} {text}" for text in said[:2]]
    assert not any(peers.submit(exported.accepted, folder, alignments[:2], longer).result())


def test_kaldis_decoder_finds_our_words(system, tiny_run, tmp_path, peers, hmm_gmm_decoders):
    folder, stage = system[1] / "log-likelihoods", system[2]
    own = load_search(stage / "model")
    search = 1 / own.lm_weight, own.word_penalty, WIDE_BEAM
    theirs = peers.submit(exported.decode, folder, folder / "loglikes.1.ark", *search).result()
    copy = shutil.copytree(stage / "model", tmp_path / "model")
    edit_json(copy / "search.json", beam=WIDE_BEAM)
    ours = asrkit("transcribe", copy, tiny_run / "data/test.cuts.jsonl").succeeded().output
    assert {name: " ".join(words) for name, words in theirs.items()} == sentences(ours)

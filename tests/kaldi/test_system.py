"""Imported systems against kaldi-hmm-gmm, kaldi-native-fbank and the graphs that they build."""

import numpy as np
import pytest
import torch

from asrkit.decoding.search_space import load_search_space
from asrkit.features.batch import Batch
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.model.folder import load_model
from asrkit.seam import ModelScores
from asrkit.search.engine import DecodeOptions
from asrkit.search.native import NativeEngine
from tests.oracles.kaldi.comparison import compare, imported, read_speech, recognise
from tests.oracles.kaldi.description import describe
from tests.oracles.kaldi.recipe import GRAPH, SYSTEM
from tests.recipes.harness import replace_text

TOLERANCE = 1e-2


@pytest.fixture(scope="module")
def speech(tiny_run):
    return read_speech(tiny_run, 16000, step=3)


@pytest.fixture
def agreement(written, ports, speech):
    def of(system, is_binary=True):
        root = written(system, is_binary)
        model = imported(root, root / "model", "--graph", root / GRAPH)
        return compare(system, root, model, speech, ports)

    return of


@pytest.mark.parametrize(
    ("stage", "is_binary", "has_positions"),
    [("mono", False, False), ("tri1", True, True), ("tri2", False, True), ("tri3", True, True)],
)
def test_it_gives_kaldis_log_likelihoods_and_words(
    system_of, agreement, stage, is_binary, has_positions
):
    found = agreement(system_of(stage, has_positions), is_binary)
    assert max(found.same_features, found.from_audio) < TOLERANCE
    assert all(found.words) and found.words == found.kaldi_words


def test_it_gives_kaldis_words_for_real_speech(an4_run, an4_root, written, ports):
    trained = load_model(an4_run / "tri2/model", torch.device("cpu"))
    system = describe(trained, an4_root / "etc/an4.lm")
    root = written(system)
    model = imported(root, root / "model", "--graph", root / GRAPH)
    found = compare(system, root, model, read_speech(an4_run, 16000, step=25), ports)
    assert found.from_audio < TOLERANCE
    # O and OH sound alike and are equally likely.
    ours, theirs = (str(words).replace("'OH'", "'O'") for words in found[2:])
    assert all(found.words) and ours == theirs


def test_energy_variances_and_a_matrix_without_an_offset(system_of, agreement):
    system = system_of("tri2")
    matrix = system.matrix[:, :-1]
    changed = system._replace(use_energy=True, normalize_variance=True, matrix=matrix)
    assert agreement(changed).from_audio < TOLERANCE


def test_an_offset_is_added(system_of, agreement):
    system = system_of("tri2")
    matrix = system.matrix.copy()
    matrix[:, -1] = 0.5
    assert agreement(system._replace(matrix=matrix)).from_audio < TOLERANCE


def test_the_comparison_notices_another_front_end(system_of, recipe, ports, speech):
    replace_text(recipe / "conf/mfcc.conf", "--use-energy=false", "")
    model = imported(recipe, recipe / "model", "--graph", recipe / GRAPH)
    found = compare(system_of("tri3"), recipe, model, speech, ports)
    assert found.same_features < TOLERANCE < 1 < found.from_audio


def test_a_sat_system_adapts(recipe, speech, tiny_run):
    model = imported(recipe, recipe / "model", "--graph", recipe / GRAPH)
    trained = tiny_run / "tri3/model"
    assert torch.allclose(
        *(load_model(x).acoustic.gmm.natural for x in (model, trained)), atol=1e-3
    )
    assert recognise(model, speech) == recognise(trained, speech)


def test_splicing_is_inferred_from_the_matrix(recipe):
    context = load_model(imported(recipe, recipe / "a")).acoustic.front_end.context
    (recipe / SYSTEM / "splice_opts").unlink()
    inferred = load_model(imported(recipe, recipe / "b")).acoustic.front_end.context
    assert (inferred.left, inferred.right) == (context.left, context.right)


def with_positions(node, positions):
    """The same questions, about other places in the window."""
    if isinstance(node, int):
        return node
    key = positions.get(node[0], -1)
    if len(node) == 2:
        return key, [with_positions(child, positions) for child in node[1]]
    return key, node[1], *(with_positions(child, positions) for child in node[2:])


@pytest.mark.parametrize(
    ("width", "places", "has_positions"),
    [(3, (0, 1, 2), True), (3, (0, 1, 2), False), (2, (0, 1, 0), True), (4, (0, 2, 3), True)],
)
def test_our_graph_from_g_scores_paths_as_kaldis_hclg_does(
    system_of, written, speech, width, places, has_positions
):
    """So the tree, the transition probabilities, their scale and L all came over."""
    system = system_of("tri1", has_positions)
    lexicon = [
        (word, 1 / (1 + i % 3), phones) for i, (word, _, phones) in enumerate(system.lexicon)
    ]
    tree = width, places[1], with_positions(system.tree[2], dict(enumerate(places)))
    root = written(system._replace(tree=tree, lexicon=lexicon))

    def best_path(folder):
        model = load_model(folder)
        graph = load_search_space(folder, model).graph
        cepstra = model.extractor([torch.from_numpy(speech.waveforms[0])])
        batch = model.acoustic.front_end(Batch(*cepstra, np.zeros(1, int)))
        scores = ModelScores(model.acoustic.gmm, batch.features, batch.lengths)
        [lattice] = NativeEngine().decode(graph, scores, DecodeOptions(beam=40.0))
        [path] = best_paths(lattice, [Weighting(10.0, 0.0)])
        return model.transitions.pdfs[path.alignment].tolist(), path.graph_score

    ours = best_path(imported(root, root / "ours"))
    theirs = best_path(imported(root, root / "theirs", "--graph", root / GRAPH))
    assert ours[0] == theirs[0]
    assert ours[1] == pytest.approx(theirs[1], abs=0.05)  # Kaldi rounds weights to 1/1024

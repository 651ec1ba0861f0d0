import numpy as np
import pytest

from asrkit.hmm.topology import count_pdf_classes, standard_topologies
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.phones import PhoneSet
from asrkit.tree.tree import Tree
from benchmarks.peers.transitions import monophone_transitions

PHONES = PhoneSet.with_positions(["a", "b", "c"], ["sil", "noise"])
FAMILIES = [np.flatnonzero(PHONES.families == each).tolist() for each in range(len(PHONES.names))]
FLOOR = 0.01


@pytest.fixture(params=[(3, 5), (1, 3), (2, 1)], ids=str)
def model(request):
    topologies = standard_topologies(PHONES, *request.param)
    return TransitionModel(
        topologies, Tree.monophone(PHONES.families, count_pdf_classes(topologies))
    )


@pytest.fixture
def peer_table(peers, model):
    def table(counts=None):
        return peers.submit(monophone_transitions, model.topologies, FAMILIES, counts).result()

    return table


def random_counts(model, low, high):
    return np.random.default_rng(0).integers(low, high, model.num_ids + 1).astype(float)


def test_ids_are_numbered_alike(model, peer_table):
    for name, column in peer_table()._asdict().items():
        np.testing.assert_allclose(getattr(model, name)[1:], column, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("counts", [(20, 200), (1, 4)], ids=["common", "too rare for some states"])
def test_update(model, peer_table, counts):
    counts = random_counts(model, *counts)
    expected = peer_table(counts).log_probabilities
    np.testing.assert_allclose(model.updated(counts).log_probabilities[1:], expected, atol=1e-6)


def test_update_with_floored_probabilities(model, peer_table):
    counts = random_counts(model, 20, 200)
    counts[::3] = 0
    expected = peer_table(counts).log_probabilities
    assert np.isclose(np.exp(expected), FLOOR).any()
    # Kaldi floors last and we normalise last, which costs up to 1% for each floored arc of a state.
    found = model.updated(counts).log_probabilities[1:]
    np.testing.assert_allclose(found, expected, atol=2 * FLOOR)


def test_other_counts_are_told_apart(model, peer_table):
    counts = random_counts(model, 20, 200)
    found = model.updated(counts).log_probabilities[1:]
    counts[-1] += 1
    assert np.abs(found - peer_table(counts).log_probabilities).max() > 1e-4

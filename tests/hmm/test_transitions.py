import numpy as np
import pytest

from asrkit.hmm.topology import count_pdf_classes, ergodic_middle, left_to_right
from asrkit.hmm.transitions import TransitionModel
from asrkit.tree.tree import Tree
from tests.oracles.systems import (
    Hmms,
    random_transitions,
    random_tree,
    small_language,
    topologies_of,
    walk_tree,
)

PHONES = small_language().phones
SHAPES = [(1, 1), (3, 5), "irregular"]


@pytest.mark.parametrize("build", [left_to_right, ergodic_middle])
@pytest.mark.parametrize("size", range(1, 7))
def test_topologies_are_stochastic_and_never_return_to_their_entry(build, size):
    topology = build(size)
    assert [state.pdf_class for state in topology] == list(range(size))
    for index, state in enumerate(topology):
        targets = dict(state.transitions)
        assert sum(targets.values()) == pytest.approx(1)
        assert {index, index + 1} <= set(targets) <= set(range(min(index, 1), size + 1))


@pytest.mark.parametrize("shape", SHAPES)
def test_ids_count_through_phones_states_pdfs_and_arcs(shape):
    topologies = topologies_of(PHONES, shape)
    tree = random_tree(np.random.default_rng(0), PHONES, topologies, 3, 1)
    model, rows = TransitionModel(topologies, tree), []
    for phone, topology in enumerate(topologies):
        for index, (pdf_class, arcs, *_) in enumerate(topology):
            targets = [target for target, _ in arcs]
            for pdf in tree.possible_pdfs(np.array([phone]), np.array([pdf_class]))[:, 1]:
                loop = len(rows) + 1 + targets.index(index) if index in targets else 0
                for target, chance in arcs:
                    kind = target == index, target == len(topology)
                    rows.append((phone, index, pdf_class, pdf, target, *kind, loop, np.log(chance)))
    names = "phones hmm_states pdf_classes pdfs destinations is_loop is_exit loops"
    columns = [*(getattr(model, name) for name in names.split()), model.log_probabilities]
    np.testing.assert_allclose(np.column_stack(columns)[1:], rows)
    assert model.num_ids == len(rows)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_window_finds_the_states_of_its_phone_and_pdfs(shape):
    random = np.random.default_rng(0)
    model = random_transitions(random, PHONES, shape=shape)
    windows = random.integers(PHONES.size, size=(60, 3))
    owners, states = model.states_of_windows(windows)
    ids = model.first_ids[states]
    expected = [
        [owner, window[1], index, walk_tree(model.tree, window, state.pdf_class)]
        for owner, window in enumerate(windows)
        for index, state in enumerate(model.topologies[window[1]])
    ]
    found = owners, model.phones[ids], model.hmm_states[ids], model.pdfs[ids]
    assert np.column_stack(found).tolist() == expected


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("loop_scale", [0, 0.1, 1])
def test_the_loop_scale_weighs_only_durations(shape, loop_scale):
    random = np.random.default_rng(0)
    hmms = Hmms(random_transitions(random, PHONES, shape=shape))
    phones = random.integers(1, PHONES.size, 20)
    visits = hmms.random_visits(random, phones)
    score = hmms.model.scores(loop_scale)[list(hmms.alignment(phones, visits))].sum()
    assert score == pytest.approx(hmms.score(phones, visits, loop_scale), abs=1e-4)


def monophones():
    topologies = topologies_of(PHONES, (1, 1))
    tree = Tree.monophone(PHONES.families, count_pdf_classes(topologies))
    return TransitionModel(topologies, tree)


def test_the_update_counts_floors_and_leaves_rare_states_alone():
    model = monophones()
    counts = np.zeros(model.num_ids + 1)
    counts[:7] = 500, 90, 10, 0, 1000, 1, 1  # the first is that of unaligned frames
    chances = np.exp(model.updated(counts).log_probabilities)[1:].reshape(-1, 2)
    np.testing.assert_allclose(chances.sum(1), 1)
    np.testing.assert_allclose(chances[:2], [[0.9, 0.1], [0.01, 0.99]], atol=1e-3)
    np.testing.assert_allclose(chances[2:, 0], 0.75)
    np.testing.assert_array_equal(model.log_probabilities, monophones().log_probabilities)


def test_pdfs_of_phones():
    model = monophones()
    assert model.pdfs_of_phones(PHONES.is_silence).tolist() == [0]
    assert model.pdfs_of_phones(~PHONES.is_silence).tolist() == [1, 2, 3]


def test_probabilities_of_another_model_are_refused():
    model = monophones()
    with pytest.raises(ValueError, match="do not fit"):
        TransitionModel(model.topologies, model.tree, model.log_probabilities[1:])

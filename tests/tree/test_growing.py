from itertools import combinations

import numpy as np
import pytest

from asrkit.lang.phones import PhoneSet
from asrkit.tree.clustering import GaussianFit, merges
from asrkit.tree.growing import GrowthOptions, grow_tree, refine_tree
from asrkit.tree.questions import cluster_questions
from asrkit.tree.statistics import TreeStats
from tests.oracles.gaussians import floats
from tests.oracles.systems import CONTEXTS

PHONES = PhoneSet.with_positions(["a", "b", "c", "d"], ["sil"])
ROOTS = np.repeat(PHONES.families[:, None], 3, axis=1)
NUM_ROOTS = len(PHONES.names)


def named(*names):
    return np.isin(PHONES.families, [PHONES.names.index(name) for name in names])


QUESTIONS = np.array([named(*names) for size in (1, 2) for names in combinations("abcd", size)])


def random_events(random, width=3, centre=1, frames=3000):
    events = random.integers(PHONES.size, size=(frames, width + 1))
    events[:, centre] = random.integers(1, PHONES.size, frames)
    events[:, -1] = random.integers(3, size=frames)
    return events


def stats_of(values, events):
    return TreeStats.gather(floats(values), np.arange(len(events)), events)


def pdfs_of(tree, events):
    return tree.pdfs(events[:, :-1], events[:, -1])


def fit(values):
    return -0.5 * len(values) * np.log(values.var(0)).sum()


def is_same_partition(first, second):
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


def varied_data(seed):
    """Every column of an event moves the mean a little."""
    random = np.random.default_rng(seed)
    events = random_events(random)
    effects = sum(random.normal(size=(PHONES.size, 2))[column] for column in events.T)
    return effects + random.normal(size=effects.shape), events


@pytest.mark.parametrize(("width", "centre"), CONTEXTS)
def test_planted_effects_are_found_and_nothing_else(width, centre):
    random = np.random.default_rng(0)
    events = random_events(random, width, centre)
    by_state = named("a")[events[:, centre]] & (events[:, -1] == 1)
    farthest = 0 if centre > width - 1 - centre else width - 1
    by_context = named("c")[events[:, centre]] & named("b", "d")[events[:, farthest]]
    values = random.normal(size=(len(events), 2)) + 4 * np.column_stack([by_state, by_context])
    tree = grow_tree(stats_of(values, events), centre, ROOTS, QUESTIONS, GrowthOptions(100, 30, 5))
    classes = 4 * PHONES.families[events[:, centre]] + 2 * by_state + by_context
    assert is_same_partition(pdfs_of(tree, events), classes)
    assert (tree.width, tree.centre, tree.num_pdfs) == (width, centre, 6 + (width > 1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("min_frames", [1, 220])
def test_the_first_split_is_the_best_of_all(seed, min_frames):
    values, events = varied_data(seed)
    families = PHONES.families[events[:, 1]]
    answers = [question[column] for column in events.T[:3] for question in QUESTIONS]
    answers += [events[:, 3] == pdf_class for pdf_class in range(3)]
    candidates = []
    for root in range(NUM_ROOTS):
        for answer in answers:
            yes, no = (families == root) & answer, (families == root) & ~answer
            if min(yes.sum(), no.sum()) >= min_frames:
                candidates.append((fit(values[yes]) + fit(values[no]) - fit(values[yes | no]), yes))
    gain, best = max(candidates, key=lambda candidate: candidate[0])

    def grown(max_leaves, min_gain):
        options = GrowthOptions(max_leaves, min_gain, min_frames)
        return grow_tree(stats_of(values, events), 1, ROOTS, QUESTIONS, options)

    assert is_same_partition(pdfs_of(grown(NUM_ROOTS + 1, 0), events), 2 * families + best)
    assert grown(100, gain + 0.01).num_pdfs == NUM_ROOTS < grown(100, gain - 0.01).num_pdfs


@pytest.mark.parametrize(("max_leaves", "min_frames"), [(1, 1), (12, 1), (40, 1), (1000, 100)])
def test_leaves_keep_to_their_limits_and_their_roots(max_leaves, min_frames):
    values, events = varied_data(0)
    options = GrowthOptions(max_leaves, 0, min_frames)
    tree = grow_tree(stats_of(values, events), 1, ROOTS, QUESTIONS, options)
    pdfs = pdfs_of(tree, events)
    assert min(max_leaves, 20) * 0.7 <= tree.num_pdfs <= max(max_leaves, NUM_ROOTS)
    assert np.bincount(pdfs, minlength=tree.num_pdfs).min() >= min_frames
    assert len(set(zip(pdfs, PHONES.families[events[:, 1]], strict=True))) == tree.num_pdfs


def test_leaves_that_sound_alike_share_a_pdf():
    random = np.random.default_rng(0)
    events = random_events(random)
    either = named("a", "b")[events[:, 0]] | named("c")[events[:, 2]]
    moved = named("d")[events[:, 1]] & either
    values = random.normal(size=(len(events), 1)) + 6 * moved[:, None]
    tree = grow_tree(stats_of(values, events), 1, ROOTS, QUESTIONS, GrowthOptions(100, 20, 5))
    assert is_same_partition(pdfs_of(tree, events), 2 * PHONES.families[events[:, 1]] + moved)


def test_a_phone_that_was_never_seen_has_a_pdf_of_its_own():
    values, events = varied_data(0)
    seen = ~named("b")[events[:, 1]]
    stats = stats_of(values[seen], events[seen])
    questions = cluster_questions(stats, PHONES, 1)
    pdfs = pdfs_of(grow_tree(stats, 1, ROOTS, questions, GrowthOptions(20, 0, 1)), events)
    assert len(set(pdfs[~seen])) == 1
    assert not set(pdfs[~seen]) & set(pdfs[seen])


def test_merging_always_takes_the_cheapest_pair():
    random = np.random.default_rng(0)
    clusters = {i: random.normal(random.normal(size=2), 1, (20 + i, 2)) for i in range(8)}
    moments = np.array([[len(v), *v.sum(0), *(v**2).sum(0)] for v in clusters.values()])
    for kept, absorbed, loss in merges(moments, GaussianFit.for_data(moments)):
        losses = {
            frozenset((i, j)): fit(first) + fit(second) - fit(np.vstack([first, second]))
            for (i, first), (j, second) in combinations(clusters.items(), 2)
        }
        assert {kept, absorbed} == min(losses, key=losses.get)
        assert loss == pytest.approx(min(losses.values()))
        clusters[kept] = np.vstack([clusters[kept], clusters.pop(absorbed)])
    assert len(clusters) == 1


def test_questions_hold_the_phones_that_begin_or_end_alike():
    random = np.random.default_rng(0)
    events = random_events(random)
    # By family (sil, a, b, c, d) and pdf class.
    means = np.array([[40, 40, 40], [0, 0, 0], [0, 0, 9], [9, 9, 0], [9, 9, 9]])
    values = random.normal(means[PHONES.families[events[:, 1]], events[:, 3]])[:, None]
    questions = cluster_questions(stats_of(values, events), PHONES, 1)
    found = {tuple(question[1:]) for question in questions}
    for wanted in (*map(named, "abcd"), named("a", "b"), named("a", "c"), PHONES.at_positions("E")):
        assert tuple(wanted[1:]) in found
    assert tuple(named("a", "d")[1:]) not in found
    np.testing.assert_array_equal(questions[:, 0], questions[:, PHONES.optional_silence])


@pytest.mark.parametrize("seed", range(3))
def test_a_second_level_only_splits_the_pdfs_of_the_first(seed):
    values, events = varied_data(seed)
    stats, unseen = stats_of(values, events), random_events(np.random.default_rng(9))
    first = grow_tree(stats, 1, ROOTS, QUESTIONS[::2], GrowthOptions(25, 1, 5))
    second, parents = refine_tree(first, stats, QUESTIONS[1::2], GrowthOptions(60, 1, 5), [0, 3])
    assert first.num_pdfs + 15 < second.num_pdfs == len(parents) <= 60
    assert np.bincount(parents)[[0, 3]].tolist() == [1, 1]
    np.testing.assert_array_equal(parents[pdfs_of(second, unseen)], pdfs_of(first, unseen))
    fits = [
        sum(fit(values[p == each]) for each in set(p))
        for p in (pdfs_of(t, events) for t in (first, second))
    ]
    assert fits[1] > fits[0] + 100

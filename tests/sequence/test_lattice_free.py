from collections import Counter

import numpy as np
import pytest
import torch

from asrkit.search.host_sums import forward_backward_on_host
from asrkit.search.tensor.engine import TensorEngine
from asrkit.sequence.lattice_free.cpu_sums import CpuSums
from asrkit.sequence.lattice_free.numerators import TimedPhones
from asrkit.sequence.lattice_free.objective import LatticeFreeMmi
from asrkit.sequence.lattice_free.phone_graph import PhoneCounts, PhoneGraph, PhoneSequences
from tests.oracles.lattice_free import (
    biphone_tree,
    every_path,
    paths_near,
    random_graph,
    random_sequences,
    summed,
)


def random_scores(graph, lengths, seed=0, spread=2.0):
    random = np.random.default_rng(seed)
    return torch.tensor(spread * random.standard_normal((lengths.sum(), graph.num_pdfs)))


def by_engine(sums):
    return lambda graph, leak: (
        lambda scores, lengths: sums([graph.as_graph(leak)] * len(lengths), scores, lengths)
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "make",
    [CpuSums, by_engine(forward_backward_on_host), by_engine(TensorEngine().forward_backward)],
)
def test_the_denominator_sums_every_path(make, seed):
    graph, lengths = random_graph(seed, phones=2, utterances=2, longest=4)[0], np.array([2, 1, 3])
    scores = random_scores(graph, lengths, seed).requires_grad_()
    parts = scores.split(lengths.tolist())
    expected = torch.stack([summed(every_path(graph, 0.3, len(x)), x) for x in parts])
    expected.sum().backward()
    totals, occupancies = make(graph, 0.3)(scores.detach().float(), lengths)
    torch.testing.assert_close(totals, expected.detach(), atol=1e-5, rtol=0)
    torch.testing.assert_close(occupancies.double(), scores.grad, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("leak", "spread"), [(0.1, 1.0), (1e-5, 8.0)])
def test_the_lanes_agree_with_logs_on_a_long_uneven_batch(leak, spread):
    graph, _ = random_graph(0, phones=8, utterances=30, longest=20, long_histories=50)
    lengths = np.append(np.random.default_rng(0).integers(0, 40, 36), 400)
    scores = 100 + random_scores(graph, lengths, spread=spread).float()
    totals, occupancies = CpuSums(graph, leak)(scores, lengths)
    expected = by_engine(forward_backward_on_host)(graph, leak)(scores, lengths)
    torch.testing.assert_close(totals[lengths > 0], expected[0][lengths > 0], atol=1e-2, rtol=0)
    torch.testing.assert_close(occupancies, expected[1], atol=1e-3, rtol=0)


@pytest.mark.parametrize("long_histories", [0, 5, 10_000])
def test_a_phone_has_its_share_of_the_counts_after_its_history(long_histories):
    graph, sequences = random_graph(1, 4, 40, 12, long_histories)
    steps, grams = graph.steps(sequences), list(map(tuple, sequences.grams()))
    triples = Counter(zip(steps.sources, sequences.phones, strict=True))
    shares = [
        triples[x] / (steps.sources == x[0]).sum()
        for x in zip(steps.sources, sequences.phones, strict=True)
    ]
    np.testing.assert_allclose(steps.probabilities, shares)
    assert len({(s, x[1:3]) for s, x in zip(steps.sources, grams, strict=True)}) == len(
        set(steps.sources)
    )
    is_inside = np.array([each[2] > 0 for each in grams])[1:]
    np.testing.assert_array_equal(steps.sources[1:][is_inside], steps.destinations[:-1][is_inside])
    windows, tree = np.array(grams)[:, 2:], biphone_tree(4)
    for pdf_class, pdfs in enumerate([graph.entry_pdfs, graph.loop_pdfs]):
        expected = tree.pdfs(windows, np.full(len(windows), pdf_class))
        np.testing.assert_array_equal(pdfs[steps.destinations], expected)


def test_longer_histories_make_the_speech_likelier():
    def likelihood(count):
        graph, sequences = random_graph(1, 4, 40, 12, count)
        return np.log(graph.steps(sequences).probabilities).sum()

    assert likelihood(0) < likelihood(5) < likelihood(20) < likelihood(10_000)


def test_counts_add():
    random = np.random.default_rng(0)
    parts = [random_sequences(random, 3, 10, 8) for _ in range(2)]
    whole = PhoneCounts.of(PhoneSequences(*map(np.concatenate, zip(*parts, strict=True))))
    added = PhoneCounts.of(parts[0]) + PhoneCounts.of(parts[1])
    np.testing.assert_array_equal(added.grams, whole.grams)
    np.testing.assert_array_equal(added.counts, whole.counts)


def test_a_pdf_that_was_never_seen_is_pushed_down():
    seen = PhoneSequences(np.array([1, 1, 1]), np.array([3]))
    graph, lengths = PhoneGraph(PhoneCounts.of(seen), biphone_tree(3), 0), np.array([4])
    _, occupancies = CpuSums(graph, 0.1)(torch.zeros(4, graph.num_pdfs), lengths)
    assert (occupancies > 0).all()


def aligned_task(seed, frames):
    """Stretches of that many frames in each of three utterances, with a tolerance of 4."""
    random = np.random.default_rng(seed)
    graph, sequences = random_graph(seed, phones=2, utterances=3, longest=6, long_histories=1)
    durations = random.integers(3, 7, len(sequences.phones))
    cuts, lengths = np.cumsum(sequences.lengths)[:-1], np.full(3, frames)
    own = list(zip(np.split(sequences.phones, cuts), np.split(durations, cuts), strict=True))
    places = [random.integers(each.sum()) + 3 * np.arange(frames) for _, each in own]
    timed = TimedPhones(graph, sequences, durations, 4)
    paths = [paths_near(graph, *x, at, 4) for x, at in zip(own, places, strict=True)]
    return graph, timed.numerators(np.arange(3), np.concatenate(places), lengths), paths, lengths


@pytest.mark.parametrize("seed", range(4))
def test_the_objective_and_its_gradient_are_those_of_the_paths(seed):
    graph, numerators, right, lengths = aligned_task(seed, frames=2)
    scores, every = random_scores(graph, lengths, seed).requires_grad_(), every_path(graph, 0.1, 2)
    pairs = zip(right, scores.split(2), strict=True)
    expected = sum(summed(paths, own) - summed(every, own) for paths, own in pairs)
    found = LatticeFreeMmi(graph, 0.1)(scores, lengths, numerators).total
    assert found < 0
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    slopes = (torch.autograd.grad(each, scores)[0] for each in (found, expected))
    torch.testing.assert_close(*slopes, atol=1e-5, rtol=0)


@pytest.mark.parametrize("seed", range(8))
def test_a_long_numerator_has_just_the_paths_within_the_tolerance(seed):
    graph, numerators, right, lengths = aligned_task(seed, frames=9)
    scores = random_scores(graph, lengths, seed).requires_grad_()
    sum(map(summed, right, scores.split(9))).backward()
    targets = LatticeFreeMmi(graph, 0.1)(scores, lengths, numerators).targets
    torch.testing.assert_close(targets.double(), scores.grad, atol=1e-5, rtol=0)


def test_the_gradient_is_that_of_finite_differences():
    graph, numerators, _, lengths = aligned_task(0, frames=6)
    mmi, scores = LatticeFreeMmi(graph, 0.1), random_scores(graph, lengths).requires_grad_()
    torch.autograd.gradcheck(
        lambda x: mmi(x, lengths, numerators).total, scores, eps=1e-2, atol=1e-3, rtol=0
    )


def test_an_utterance_without_a_path_adds_nothing():
    graph, numerators, _, lengths = aligned_task(0, frames=4)
    mmi, scores = LatticeFreeMmi(graph, 0.1), random_scores(graph, lengths).requires_grad_()
    numerators.offsets[-1] = -np.inf
    found = mmi(scores, lengths, numerators)
    others = type(numerators)(numerators.graphs[:2], *(each[:8] for each in numerators[1:]))
    torch.testing.assert_close(found.total, mmi(scores[:8], lengths[:2], others).total)
    found.total.backward()
    assert found.fits.tolist() == [True, True, False] and not scores.grad[8:].any()

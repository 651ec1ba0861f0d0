"""The sequence criteria on any engine, against every path of small lattices taken one by one."""

from itertools import product

import numpy as np
import pytest
import torch

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.lattice.lattice import FramePath, Lattice
from asrkit.sequence.autograd import sequence_objective
from asrkit.sequence.config import CriterionConfig
from asrkit.sequence.criteria import Criterion
from asrkit.sequence.denominator import make_denominator
from tests.oracles.engines import batch_on
from tests.oracles.paths import all_paths, positive, random_scores
from tests.oracles.systems import random_transitions, small_language

PHONES = small_language().phones
TRANSITIONS = random_transitions(np.random.default_rng(0), PHONES, width=1, centre=0)
SCALE = 0.3


def small_lattice(random, frames):
    """Two states at each time, with an epsilon between them, over a few transition ids."""
    is_silent = PHONES.is_silence[TRANSITIONS.phones]
    ids = [
        *random.choice(np.flatnonzero(is_silent)[1:], 2),
        *random.choice(np.flatnonzero(~is_silent)[1:], 5),
    ]
    rows = [(2 * time, 2 * time + 1, 0) for time in range(frames + 1)]
    for time in range(frames):
        rows += [
            (2 * time + a, 2 * time + 2 + b, random.choice(ids))
            for a, b in ((0, 0), (0, 1), (1, 0))
        ]
    sources, destinations, labels = np.array([*rows, (2 * frames + 1, 0, FINAL)]).T
    own, scores = labels.clip(min=0), random.uniform(-2, 0, len(labels))
    labels = np.where(labels > 0, TRANSITIONS.pdfs[own] + 1, labels)
    graph = Graph.build(Arcs(sources, destinations, labels, scores, 0, own))
    times = np.minimum(np.arange(graph.num_states) // 2, frames)
    return Lattice(graph, np.zeros(graph.num_arcs, np.float32), times, complete=True)


def by_enumeration(config, paths, reference, matrix):
    """The objective, and its derivative by each scaled log-likelihood, by autograd."""
    matrix = torch.tensor(SCALE * matrix.astype(float), requires_grad=True)
    phones, pdfs, times = TRANSITIONS.phones, TRANSITIONS.pdfs, np.arange(len(matrix))
    scores, accuracies = [], []
    for ids, score in paths:
        is_speech, said = ~PHONES.is_silence[phones[ids]], reference.alignment
        is_right = PHONES.families[phones[ids]] == PHONES.families[phones[said]]
        errors = int((is_speech & ~is_right).sum()) * (config.name == "mmi")
        scores.append(score + matrix[times, pdfs[ids]].sum() + config.boost * errors)
        accuracies.append(
            (is_speech & (pdfs[ids] == pdfs[said] if config.name == "smbr" else is_right)).sum()
        )
    scores = torch.stack(scores)
    objective = scores.softmax(0) @ torch.tensor(accuracies, dtype=torch.float64)
    if config.name == "mmi":
        own = reference.graph_score + matrix[times, pdfs[reference.alignment]].sum()
        objective = own - scores.logsumexp(0)
    objective.backward()
    return objective.item(), matrix.grad.numpy()


def example(random, frames, kind):
    """A denominator, the paths that it should have, and its reference."""
    lattice = small_lattice(random, frames)
    graph = lattice.graph
    paths = [
        (np.array(positive(graph.transition_ids[arcs])), float(graph.scores[arcs].sum()))
        for arcs in all_paths(graph)
    ]
    ids, score = paths[random.integers(len(paths))]
    if kind != "present":
        unused = np.setdiff1d(np.arange(1, TRANSITIONS.num_ids), graph.transition_ids)
        ids = np.append(ids[:-1], random.choice(unused))
        paths = [*(paths if kind == "absent" else []), (ids, score)]
    reference = FramePath(ids, np.zeros(0, int), score, 0.0, np.zeros(0, int))
    denominator, lacked = make_denominator(None if kind == "no lattice" else lattice, reference)
    assert lacked == (kind != "present")
    return denominator, paths, reference


class CriteriaContract:
    @pytest.mark.parametrize(
        ("name", "boost"), [("mmi", 0), ("mmi", 0.4), ("mpe", 0), ("smbr", 0), ("smbr", 0.2)]
    )
    @pytest.mark.parametrize("seed", range(3))
    def test_criteria_equal_an_enumeration_of_all_paths(self, engine, device, name, boost, seed):
        random, config = np.random.default_rng(seed), CriterionConfig(name, boost, SCALE, False)
        cases = {0: (5, "present"), 2: (4, "absent"), 3: (1, "present"), 4: (3, "no lattice")}
        examples = {index: example(random, *case) for index, case in cases.items()}
        matrices = [random_scores(random, n, TRANSITIONS.num_pdfs) for n in (5, 2, 4, 1, 3)]
        scores = batch_on(device, *matrices)
        criterion = Criterion(config, TRANSITIONS, PHONES, engine)
        found = criterion(scores, lambda index: examples.get(index, [None])[0])

        objective, expected = 0.0, [np.zeros(matrix.shape) for matrix in matrices]
        for index, (_, paths, reference) in examples.items():
            own, expected[index] = by_enumeration(config, paths, reference, matrices[index])
            objective += own
        weights = np.zeros(scores.matrix.shape)
        weights[found.frames, found.pdfs] = found.weights
        assert found.objective == pytest.approx(objective, abs=1e-4) and found.scored_frames == 13
        assert np.abs(weights).max() > 0.01
        np.testing.assert_allclose(weights, np.concatenate(expected), atol=1.1e-3)

    @pytest.mark.parametrize(("name", "boost"), [("mmi", 0), ("mmi", 0.4), ("mpe", 0), ("smbr", 0)])
    def test_gradients_equal_finite_differences(self, engine, device, name, boost):
        random, lengths = np.random.default_rng(4), np.array([4, 3])
        lattices = [example(random, n, kind)[0] for n, kind in ((4, "present"), (3, "absent"))]
        criterion = Criterion(
            CriterionConfig(name, boost, SCALE, False), TRANSITIONS, PHONES, engine
        )
        matrix = random_scores(random, 7, TRANSITIONS.num_pdfs)

        def objective(values):
            return 2 * sequence_objective(
                values.to(device), lengths, criterion, lattices.__getitem__
            )

        scores = torch.tensor(matrix, requires_grad=True)
        objective(scores).backward()
        ids = np.concatenate([each.graph.labels.clip(min=1) for each in lattices])
        used = np.unique(TRANSITIONS.pdfs[ids])
        expected = np.zeros(matrix.shape)
        for cell in product(range(len(matrix)), used):
            step = np.zeros_like(matrix)
            step[cell] = 0.05
            higher, lower = (float(objective(torch.tensor(matrix + x))) for x in (step, -step))
            expected[cell] = (higher - lower) / 0.1
        assert np.abs(expected).max() > 0.05
        np.testing.assert_allclose(scores.grad.numpy(), expected, atol=1e-3)

    def test_mmi_drops_the_frames_at_which_the_reference_has_no_chance(self, engine, device):
        random = np.random.default_rng(0)
        denominator, _, reference = example(random, 4, "absent")
        matrix = random_scores(random, 4, TRANSITIONS.num_pdfs)
        matrix[3, TRANSITIONS.pdfs[reference.alignment[3]]] = -200
        for drops in False, True:
            criterion = Criterion(
                CriterionConfig("mmi", 0, SCALE, drops), TRANSITIONS, PHONES, engine
            )
            found = criterion(batch_on(device, matrix), lambda _: denominator)
            assert (found.dropped_frames, 3 in found.frames) == (drops, not drops)

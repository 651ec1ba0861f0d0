import numpy as np
import torch

from asrkit.sequence.lattice_free.numerators import TimedPhones
from asrkit.sequence.lattice_free.objective import LatticeFreeMmi
from tests.oracles.lattice_free import random_graph


def k2_totals(k2, graph, scores):
    """The sum over a graph's paths for each row of [batch, frames, labels], by k2 alone."""
    rows, frames, _ = scores.shape
    segments = torch.tensor([[row, 0, frames] for row in range(rows)], dtype=torch.int32)
    dense = k2.DenseFsaVec(torch.nn.functional.pad(scores, (1, 0)), segments)
    graphs = k2.create_fsa_vec([k2.arc_sort(k2.Fsa(torch.from_numpy(graph.arcs)))] * rows)
    return k2.intersect_dense(graphs, dense, 1e4).get_tot_scores(True, True)


def test_the_objective_and_its_gradient_are_k2s(k2):
    graph, sequences = random_graph(0, phones=8, utterances=20, longest=30, long_histories=40)
    rows, frames = len(sequences.lengths), 25
    timed = TimedPhones(graph, sequences, np.full(len(sequences.phones), 7), 5)
    lengths = np.full(rows, frames)
    numerators = timed.numerators(np.arange(rows), np.tile(3 * np.arange(frames), rows), lengths)
    torch.manual_seed(0)
    scores = torch.randn(rows * frames, graph.num_pdfs, requires_grad=True)
    own = scores.gather(1, torch.from_numpy(numerators.pdfs)) + torch.from_numpy(numerators.offsets)
    right = k2_totals(k2, numerators.graphs[0], own.clamp(min=-1e3).view(rows, frames, -1))
    expected = (right - k2_totals(k2, graph.as_graph(0.1), scores.view(rows, frames, -1))).sum()
    found = LatticeFreeMmi(graph, 0.1)(scores, lengths, numerators).total
    torch.testing.assert_close(found.double(), expected, atol=1e-2, rtol=0)
    slopes = (torch.autograd.grad(each, scores)[0] for each in (found, expected))
    torch.testing.assert_close(*slopes, atol=1e-3, rtol=0)

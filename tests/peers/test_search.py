from functools import partial

import numpy as np
import pytest

from benchmarks import ours
from benchmarks.agreement import compare_paths
from benchmarks.peers.search import faster_decoder, lattice_faster_decoder
from benchmarks.tasks import Beams
from benchmarks.timing import solve

WIDE = Beams(acoustic_scale=0.1, beam=500.0)
WIDE_LATTICE = WIDE._replace(lattice_beam=4.0)

kaldi_decoder = partial(faster_decoder, library="decoder")
lazy_hmm_gmm = partial(faster_decoder, library="hmm_gmm", lazy=True)


@pytest.fixture
def assert_same_paths(peer):
    def check(our_route, peer_route, task):
        found = solve(our_route, task)
        assert all(found)
        agreement = compare_paths(found, peer(peer_route, task), task.graphs)
        assert agreement.holds, agreement.summary

    return check


def test_alignment_like_kaldi_decoder(assert_same_paths, workload):
    assert_same_paths(ours.align, kaldi_decoder, workload.alignment(WIDE, scored=True))


@pytest.mark.parametrize("beams", [WIDE, WIDE_LATTICE], ids=["best path", "lattice"])
def test_decoding_like_kaldi_decoder(assert_same_paths, workload, beams):
    assert_same_paths(ours.decode, kaldi_decoder, workload.decoding(beams, scored=True))


@pytest.mark.usefixtures("hmm_gmm_decoders")
def test_alignment_from_features_like_kaldi_hmm_gmm(assert_same_paths, workload):
    assert_same_paths(ours.align, lazy_hmm_gmm, workload.alignment(WIDE))


@pytest.mark.usefixtures("hmm_gmm_decoders")
def test_decoding_from_features_like_kaldi_hmm_gmm(assert_same_paths, workload):
    route = partial(lattice_faster_decoder, lazy=True)
    assert_same_paths(ours.decode, route, workload.decoding(WIDE_LATTICE))


def test_decoding_like_kaldi_decoder_on_the_scores_of_kaldi_hmm_gmm(assert_same_paths, workload):
    assert_same_paths(ours.decode, kaldi_decoder, workload.decoding(WIDE))


def test_neither_aligns_an_utterance_shorter_than_its_transcript(peer, random_workload):
    task = random_workload(0).alignment(WIDE, scored=True)
    task = task._replace(graphs=task.graphs[-1:], utterances=[task.utterances[-1][:10]])
    assert solve(ours.align, task) == peer(kaldi_decoder, task) == [None]


def dearer_words(graph):
    return graph._replace(scores=graph.scores - 0.02 * (graph.words > 0))


def other_words(graph):
    """The totals and the pdfs stay as they are."""
    return graph._replace(words=graph.words + (graph.words > 0))


def other_pdfs(graph):
    return graph._replace(labels=np.where(graph.labels > 1, graph.labels - 1, graph.labels))


@pytest.mark.parametrize("change", [dearer_words, other_words, other_pdfs])
def test_a_changed_graph_is_told_apart(peer, workload, change):
    task = workload.alignment(WIDE, scored=True)
    shortest = min(range(1, len(task.graphs)), key=lambda index: len(task.utterances[index]))
    graphs = list(task.graphs)
    graphs[shortest] = change(graphs[shortest])
    theirs = peer(kaldi_decoder, task._replace(graphs=graphs))
    assert not compare_paths(solve(ours.align, task), theirs, task.graphs).holds


def test_search_errors_are_told_apart(peer, workload):
    task = workload.decoding(WIDE, scored=True)
    narrow = solve(ours.decode, task._replace(beams=WIDE._replace(beam=0.5)))
    agreement = compare_paths(narrow, peer(kaldi_decoder, task), task.graphs, pruned_share=0.02)
    assert not agreement.holds
    assert "better in peer" in agreement.summary
    assert "better here" not in agreement.summary
    assert "invalid" not in agreement.summary

import os
from functools import cache

import numpy as np
import pytest

from asrkit.graph.decoding import decoding_graph
from asrkit.graph.grammar import grammar_graph
from asrkit.graph.training import training_graphs, with_transitions
from asrkit.hmm.topology import count_pdf_classes, standard_topologies
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import PhoneSet
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.arpa import read_arpa
from asrkit.tree.tree import Tree
from benchmarks.peers.process import NO_DECODERS, has_decoders, peer_process
from benchmarks.tasks import Mixture
from benchmarks.timing import solve
from benchmarks.workload import Workload, load_speech, transducer_of

WORDS = [f"w{index}" for index in range(12)]
DIMENSION = 7


@pytest.fixture(scope="session")
def peers():
    with peer_process() as process:
        yield process


@pytest.fixture(scope="session")
def peer(peers):
    """Solves a task by a route through a peer."""
    return lambda route, task: peers.submit(solve, route, task).result()


@pytest.fixture(scope="session")
def hmm_gmm_decoders(peers):
    if not peers.submit(has_decoders).result():
        assert not os.environ.get("ASRKIT_TEST_DATA"), NO_DECODERS  # CI may not skip
        pytest.skip(NO_DECODERS)


@pytest.fixture(scope="session")
def random_workload(tmp_path_factory):
    """Makes a monophone system with a back-off bigram from a seed, and noise for it to hear."""

    @cache
    def build(seed):
        generator = np.random.default_rng(seed)
        language = random_language(generator)
        topologies = standard_topologies(language.phones, 3, 5)
        tree = Tree.monophone(language.phones.families, count_pdf_classes(topologies))
        transitions = TransitionModel(topologies, tree)
        transitions = transitions.updated(generator.integers(5, 50, transitions.num_ids + 1))
        arpa = tmp_path_factory.mktemp("lm") / "bigram.arpa"
        arpa.write_text(random_bigram(generator))
        grammar, _ = grammar_graph(read_arpa(arpa), language.lexicon)
        transcripts = [generator.integers(1, len(WORDS) + 1, size) for size in (0, 1, 2, 3, 5, 8)]
        graphs = training_graphs(transcripts, language, transitions)
        lengths = [20 + 30 * len(words) for words in transcripts[:-1]] + [1100]
        return Workload(
            [random_mixture(generator) for _ in range(tree.num_pdfs)],
            [generator.normal(0, 2, (length, DIMENSION)).astype(np.float32) for length in lengths],
            [transducer_of(with_transitions(graph, transitions.scores(0.1))) for graph in graphs],
            transducer_of(decoding_graph(grammar, language, transitions, 0.1).graph),
        )

    return build


@pytest.fixture(scope="session", params=[0, 1, "an4"])
def workload(request, random_workload):
    if request.param == "an4":
        return load_speech(request.getfixturevalue("an4_run")).workload.sample(2000)
    return random_workload(request.param)


def random_language(generator):
    lexicon = Lexicon(
        Pronunciation(word, tuple(generator.choice([*"abcdefg"], size).tolist()), probability)
        for word in WORDS
        for size, probability in [(generator.integers(1, 4), 1.0), (4, generator.uniform(0.1, 1))]
    )
    return Language(lexicon, PhoneSet.with_positions(lexicon.phones, ["sil"]), 0.3)


def random_bigram(generator):
    def cost():
        return -generator.uniform(0.3, 1.5)

    unigrams = [f"{cost()} {word} {cost()}" for word in ["<s>", *WORDS]] + [f"{cost()} </s>"]
    pairs = [(a, b) for a in ["<s>", *WORDS] for b in [*WORDS, "</s>"] if generator.random() < 0.3]
    bigrams = [f"{cost()} {first} {second}" for first, second in pairs]
    header = ["\\data\\", f"ngram 1={len(unigrams)}", f"ngram 2={len(bigrams)}"]
    return "\n".join([*header, "\\1-grams:", *unigrams, "\\2-grams:", *bigrams, "\\end\\", ""])


def random_mixture(generator):
    shape = generator.integers(1, 20), DIMENSION
    weights = generator.dirichlet(np.full(shape[0], 2.0))
    return Mixture(weights, generator.normal(0, 2, shape), generator.uniform(0.3, 3, shape))

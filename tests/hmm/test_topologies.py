import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.hmm.config import HmmConfig, PenaltyConfig, StateConfig, TopologyConfig
from asrkit.hmm.prototype import DeclaredState, Prototype, compile_topology
from asrkit.hmm.topology import (
    count_pdf_classes,
    entry_probabilities,
    fewest_frames,
    standard_topologies,
)
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.phones import PhoneSet
from asrkit.model.hmms import pack_hmms, unpack_hmms
from asrkit.tree.plan import monophone_tree

PHONES = PhoneSet.with_positions(["A0", "A1", "B"], ["SIL"])
TOPO = """<Topology>
<TopologyEntry>  # a comment
<ForPhones> B </ForPhones>
<State> 0 <Transition> 1 0.25 <Transition> 2 0.75 </State>
<State> 1 <PdfClass> 0 <Transition> 1 0.5 <Transition> 2 0.5 </State>
<State> 2 <PdfClass> 1 <Transition> 3 1 </State>
<State> 3 </State>
</TopologyEntry>
</Topology>
"""


def declared(phones, *states):
    return TopologyConfig(phones, {n: StateConfig(*state) for n, state in enumerate(states)})


def model_of(config):
    topologies = config.topologies_of(PHONES)
    tree = monophone_tree(PHONES, count_pdf_classes(topologies), config.share_variants)
    return TransitionModel(topologies, tree)


def random_prototype(random):
    size, states = int(random.integers(1, 6)), []
    for _ in range(size):
        targets = random.permutation(size + 1)[: random.integers(1, 4)].tolist()
        arcs = zip(targets, random.dirichlet(np.full(len(targets), 5.0)).tolist(), strict=True)
        states.append(DeclaredState([None, 0, 0, 1][random.integers(4)], tuple(arcs)))
    if random.random() < 0.4:
        states[0] = states[0]._replace(pdf_class=None)
    return Prototype("test", ["B"], states)


def declared_probability(states, classes):
    """Moves the probability along one arc at a time, until none is left in cycles."""
    total, masses = 0.0, {(0, 0): 1.0}
    while masses:
        moved = {}
        for (state, time), mass in masses.items():
            if state == len(states):
                total += mass * (time == len(classes))
            elif (own := states[state].pdf_class) is None or classes[time : time + 1] == (own,):
                for target, chance in states[state].transitions:
                    key = target, time + (own is not None)
                    moved[key] = moved.get(key, 0) + mass * chance
        masses = {key: mass for key, mass in moved.items() if mass > 1e-14}
    return total


def test_a_compiled_topology_gives_every_sequence_its_declared_probability():
    random, kinds = np.random.default_rng(0), []
    while sum(kinds) < 15:
        prototype = random_prototype(random)
        try:
            topology = compile_topology(prototype)
        except AsrkitError:
            continue
        entries = [(n + 1, p) for n, p in enumerate(entry_probabilities(topology)) if p]
        shifted = [(s.pdf_class, [(to + 1, p) for to, p in s.transitions]) for s in topology]
        compiled = [DeclaredState(*state) for state in [(None, entries), *shifted]]
        possible = []
        for classes in (c for size in range(5) for c in product((0, 1), repeat=size)):
            expected = declared_probability(prototype.states, classes)
            assert declared_probability(compiled, classes) == pytest.approx(expected, abs=1e-10)
            possible += [len(classes)] * (expected > 0)
        assert min(fewest_frames(topology), 5) == min(possible, default=5)
        later = {to for n, (_, arcs) in enumerate(shifted, 1) for to, _ in arcs if to != n}
        assert later.isdisjoint(dict(entries))
        kinds.append(len(entries) > 1)


@pytest.mark.parametrize(
    ("states", "cause"),
    [
        ([(0, {0: 1.0})], "cannot be traversed"),
        ([(None, {1: 0.5, 2: 0.5}), (0, {2: 1.0})], "without taking a frame"),
        ([(0, {2: 1.0}), (1, {2: 1.0})], "state 1 cannot be reached"),
        ([(0, {1: 0.5, 2: 0.5}), (None, {1: 1.0})], "from state 1 to the exit"),
        ([(0, {0: 0.5, 1: 0.4})], "sum to 0.9"),
        ([(0, {0: math.nan, 1: 1.0})], "probability nan"),
        ([(0, {0: -0.5, 1: 1.5})], "probability -0.5"),
        ([(0, {0: 1.0, 1: 1e-30})], "hardly ever left"),
        ([(0, {5: 1.0})], "leads to state 5"),
        ([(0, {1: 1.0}), (2, {2: 1.0})], "pdf class 1"),
        ([], "has 0 states"),
    ],
)
def test_a_bad_topology_is_refused_by_name(states, cause):
    with pytest.raises(AsrkitError, match=rf"hmm\.topologies\.mine: .*{cause}"):
        HmmConfig(topologies={"mine": declared(["B"], *states)}).validate()


def test_phones_get_the_topology_that_names_them_most_closely():
    one, two = (0, {1: 1.0}), (0, {0: 0.5, 1: 0.5})
    topologies = {"a": declared(["A"], one), "all": declared(["<speech>"], two)}
    config = HmmConfig(topologies=topologies, share_variants=True)
    found = config.topologies_of(PHONES)
    arcs = {name: len(found[PHONES.ids[name, "B"]][0].transitions) for name in PHONES.names}
    assert arcs == {"SIL": 4, "A0": 1, "A1": 1, "B": 2}
    assert HmmConfig().topologies_of(PHONES) == standard_topologies(PHONES, 3, 5)
    with pytest.raises(AsrkitError, match=r'topologies\.a: the lexicon has no phone "A"'):
        replace(config, share_variants=False).topologies_of(PHONES)
    topologies["again"] = declared(["A1_E"], two)
    with pytest.raises(AsrkitError, match=r'"A1" already has a topology, from hmm\.topologies\.a'):
        config.topologies_of(PHONES)


def test_a_file_says_the_same_by_name_or_by_number(tmp_path):
    states = (None, {1: 0.25, 2: 0.75}), (0, {1: 0.5, 2: 0.5}), (1, {3: 1.0})
    expected = HmmConfig(topologies={"b": declared(["B"], *states)}).topologies_of(PHONES)
    (tmp_path / "phones.txt").write_text("<eps> 0\nB 7\n#0 8\n")
    for text in TOPO, TOPO.replace(" B ", " 7 ").replace("> <", "><").replace("\n", "\r\n"):
        (path := tmp_path / "topo").write_text(text, "utf-16")
        assert HmmConfig(topology_file=str(path)).topologies_of(PHONES) == expected


def test_a_file_that_lacks_any_token_is_refused_with_its_line(tmp_path):
    path, lines = tmp_path / "topo", [line.split("#")[0].split() for line in TOPO.splitlines()]
    for row, column in ((r, c) for r, line in enumerate(lines) for c in range(len(line))):
        kept = [*lines[:row], lines[row][:column] + lines[row][column + 1 :], *lines[row + 1 :]]
        path.write_text("\n".join(map(" ".join, kept)))
        with pytest.raises(AsrkitError, match=r"topo, line \d"):
            HmmConfig(topology_file=str(path)).validate()


def test_penalties_are_shared_and_never_trained():
    model = model_of(HmmConfig(penalties=PenaltyConfig(1.0, 0.5, 3.0)))
    trained = model.updated(np.random.default_rng(0).integers(10, 99, model.num_ids + 1))
    is_silence = PHONES.is_silence[model.phones]
    has_changed = trained.log_probabilities != model.log_probabilities
    assert has_changed[is_silence].any() and not has_changed[~is_silence].any()
    total, is_speech = np.logaddexp.reduce([-1, -0.5, -3]), ~is_silence & (model.phones > 0)
    for step, penalty in enumerate([1, 0.5, 3]):
        chosen = is_speech & (model.destinations - model.hmm_states == step)
        scores = trained.scores(1.0)[chosen & ((model.hmm_states < 2) | model.is_loop)]
        assert len(scores)
        np.testing.assert_allclose(scores, -penalty - total, rtol=1e-6)


@pytest.mark.parametrize("values", [(None, None, 3.0), (-900.0, 0.0), (0.0, 0.0, math.inf)])
def test_unusable_penalties_are_refused(values):
    with pytest.raises(AsrkitError, match=r"hmm\.penalties"):
        HmmConfig(penalties=PenaltyConfig(*values)).validate()


def test_the_stored_form_keeps_entries_and_fixed_states(tmp_path):
    (path := tmp_path / "topo").write_text(TOPO)
    fixed = HmmConfig(penalties=PenaltyConfig(0.0, 0.0), share_variants=True)
    for config in HmmConfig(), fixed, HmmConfig(topology_file=str(path)):
        loaded = unpack_hmms(*pack_hmms(model := model_of(config)))
        assert loaded.topologies == model.topologies
        assert loaded.tree.shares_variants == config.share_variants

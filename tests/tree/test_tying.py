from itertools import product

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.lang.phones import PhoneSet
from asrkit.lang.variants import split_variant
from asrkit.tree.clustering import GaussianFit, merges
from asrkit.tree.config import TreeConfig
from asrkit.tree.plan import TyingPlan
from asrkit.tree.statistics import TreeStats
from asrkit.tree.table_writer import format_table
from tests.oracles.systems import random_tree, topologies_of

PHONES = PhoneSet.with_positions(["A0", "A1", "B", "C"], ["SIL"])
CLASSES = np.array([0] + [2] * len(PHONES.phones))
IDS = range(PHONES.size)
EVENTS = np.array(list(product(IDS, IDS[1:], IDS, range(2))))
LEFT, CENTRE, RIGHT = np.array(["", *(name for name, _ in PHONES.phones)])[EVENTS[:, :3].T]
STATE, IS_SPEECH = EVENTS[:, 3], CENTRE != "SIL"


def stats_of(means, events=EVENTS):
    means = np.broadcast_to(means, len(events)).astype(float)
    return TreeStats(events, 10 * np.column_stack([np.ones(len(events)), means, means**2 + 1]))


@pytest.fixture
def tie(tmp_path):
    """The pdf of each event. The settings that name files are given their contents."""

    def run(means=0, share_variants=False, seen=slice(None), **settings):
        for key in [key for key in settings if key.endswith("_file")]:
            (tmp_path / key).write_text(settings[key], "utf-8")
            settings[key] = str(tmp_path / key)
        (config := TreeConfig(**settings)).validate("tree")
        tree = TyingPlan(config, PHONES, CLASSES, share_variants).tie(stats_of(means, EVENTS[seen]))
        pdfs = tree.pdfs(EVENTS[:, :3], STATE)
        assert set(pdfs) == set(range(tree.num_pdfs))
        assert set(pdfs[IS_SPEECH]).isdisjoint(pdfs[~IS_SPEECH])
        return pdfs

    return run


def assert_tied_by(pdfs, *columns):
    keys = list(zip(*(column.tolist() for column in columns), strict=True))
    assert len(set(pdfs)) == len(set(keys)) == len(set(zip(pdfs, keys, strict=True)))


def test_roots_keep_apart_what_sounds_alike(tie):
    assert_tied_by(tie(), CENTRE)
    assert_tied_by(tie(share_states=False), CENTRE, STATE)
    assert_tied_by(tie(roots="global"), IS_SPEECH)
    assert_tied_by(tie(roots="global", share_states=False), IS_SPEECH, STATE)
    assert_tied_by(tie(STATE + (LEFT == "B"), split=False), CENTRE)


def test_a_global_root_finds_what_phones_have_in_common(tie):
    planted = IS_SPEECH * (STATE + 2 * np.isin(CENTRE, ["A1", "C"]))
    assert_tied_by(tie(3 * planted, roots="global"), IS_SPEECH, planted)


def test_each_group_has_its_own_rules(tie):
    groups = "not-shared not-split B C  # consonants\nshared split A0 A1\n"
    is_listed = np.isin(CENTRE, ["B", "C"])
    pdfs = tie(5 * (RIGHT == "C") * IS_SPEECH, roots_file=groups)
    assert_tied_by(pdfs, IS_SPEECH, is_listed, np.where(is_listed, STATE, RIGHT == "C") * IS_SPEECH)


def test_own_questions_replace_or_join_the_clustered_ones(tie):
    own, other = np.isin(LEFT, ["A0", "C"]) & IS_SPEECH, (RIGHT == "B") & IS_SPEECH
    settings = {"means": 4 * own + 9 * other, "questions_file": "A0 C\n"}
    pdfs = tie(**settings, cluster_questions=False)
    np.testing.assert_array_equal(pdfs[RIGHT == "B"], pdfs[RIGHT == "A1"])
    assert set(pdfs[own]).isdisjoint(pdfs[~own])
    assert_tied_by(tie(**settings), CENTRE, own, other)


def test_variants_share_a_root_and_can_be_asked_about(tie):
    bases = np.char.rstrip(CENTRE, "01")
    assert_tied_by(tie(share_variants=True), bases)
    stressed = (LEFT == "A1") & (CENTRE == "B") | (CENTRE == "A1")
    assert_tied_by(tie(5 * stressed, share_variants=True), bases, stressed)


@pytest.mark.parametrize(
    ("name", "base", "mark"),
    [
        ("AH0", "AH", "0"),
        ("a_12", "a", "12"),
        ("\u02c8e\u02d0", "e\u02d0", "\u02c8"),
        ("a\u02e7\u02e5", "a", "\u02e7\u02e5"),
        ("\u01da", "ü", "\u030c"),
        ("i\u2075\u00b9", "i", "\u2075\u00b9"),
        ("ã", "ã", ""),
        ("9", "9", ""),
    ],
)
def test_marks_of_stress_and_tone(name, base, mark):
    assert split_variant(name) == (base, mark)


@pytest.mark.parametrize("seed", range(6))
def test_the_first_line_that_fits_decides(tie, seed):
    random, lines = np.random.default_rng(seed), []
    expected = np.char.add(CENTRE, STATE.astype(str))
    for _ in range(12):
        fields, fits = [], IS_SPEECH.copy()
        for column, anything in (LEFT, "*"), (CENTRE, "<speech>"), (RIGHT, "*"), (STATE, "*"):
            chosen = random.permutation(np.unique(column[IS_SPEECH]))[: random.integers(3)]
            fields.append(",".join(str(each) or "<edge>" for each in chosen) or anything)
            fits &= np.isin(column, chosen) | (len(chosen) == 0)
        expected[fits] = name = f"p{random.integers(7)}"
        lines.insert(0, " ".join([*fields, name]))
    assert_tied_by(tie(table_file="\n".join(lines)), expected)


def test_unheard_contexts_that_a_table_lacks_get_its_commonest_pdf(tie):
    seen = (CENTRE != "B") | np.isin(LEFT, ["A0", "A1", "C"])
    pdfs = tie(seen=seen, table_file="C B * * rare\nA0,A1 B * * common\n")
    is_b = CENTRE == "B"
    assert_tied_by(pdfs, CENTRE, np.where(is_b, LEFT == "C", STATE))


@pytest.mark.parametrize("seed", range(3))
def test_a_tree_survives_as_a_table(tie, seed):
    tree = random_tree(np.random.default_rng(seed), PHONES, topologies_of(PHONES, (2, 2)), 3, 1)
    assert_tied_by(tie(table_file=format_table(tree, PHONES)), tree.pdfs(EVENTS[:, :3], STATE))


@pytest.mark.parametrize(
    ("key", "text", "cause"),
    [
        ("table_file", "* B * 0 p\n* B 0 p", "line 2: it has 4 fields, not 5"),
        ("table_file", "* b * 0 p", 'line 1: .*no phone "b". Did you mean B'),
        ("table_file", "* B * 2 p", 'line 1: "2" is not a pdf class'),
        ("table_file", "* <edge> * 0 p", "line 1: .*no phone"),
        ("table_file", "* B * 0 p\n* SIL * 0 p", "line 2: silence and speech"),
        ("table_file", "# nothing", "it is empty"),
        ("roots_file", "shared B C", "line 1: this is not a group"),
        ("roots_file", "shared split B SIL", "line 1: silence and speech"),
        ("roots_file", "shared split B\nshared split C B_E", "line 2: an earlier line has B_E"),
        ("questions_file", "B C\nA", 'line 2: .*no phone "A"'),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tie, key, text, cause):
    with pytest.raises(AsrkitError, match=f"{key}.*{cause}"):
        tie(**{key: text})


def test_settings_that_contradict_each_other_are_refused(tie):
    with pytest.raises(AsrkitError, match="roots would not be used"):
        tie(table_file="* B * 0 p", roots="global")
    with pytest.raises(AsrkitError, match="needs questions"):
        tie(cluster_questions=False)


def test_each_merge_is_the_cheapest_of_all_pairs():
    means = np.random.default_rng(0).integers(12, size=30)
    moments = stats_of(means, EVENTS[:30]).moments
    fit, alive = GaussianFit.for_data(moments), dict(enumerate(moments))
    for kept, absorbed, loss in merges(moments, fit):
        pairs = [(alive[i], alive[j]) for i in alive for j in alive if i < j]
        assert loss == pytest.approx(min(fit(a) + fit(b) - fit(a + b) for a, b in pairs), abs=1e-9)
        alive[kept] = alive[kept] + alive.pop(absorbed)
    assert len(alive) == 1

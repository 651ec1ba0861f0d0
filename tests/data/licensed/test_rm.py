import math
import shutil
from itertools import pairwise, product

import pytest

from asrkit.data.licensed.rm import write_lexicon, write_word_pairs
from asrkit.errors import AsrkitError
from asrkit.graph.grammar import grammar_graph
from asrkit.graph.graph import FINAL
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.arpa import read_arpa
from tests.data.licensed.rm import FIRST, SECOND, TESTS, build_rm
from tests.data.licensed.speech import recase, tones, write
from tests.recipes.harness import append_line

LEXICON = {"WHAT'S": ["w", "ah", "t", "s"], "UP": ["ah", "p"]}
NAMES = [name[2:] for name in TESTS]


@pytest.fixture
def root(tmp_path):
    speaker = tones(2, LEXICON)
    return build_rm(tmp_path / "rm", [speaker] * 2, [speaker] * 3, LEXICON)


@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_six_test_sets_and_their_union(root, case, imported):
    corpus = imported("rm", recase(root, case))
    assert corpus.sets == sorted(["train", "test", *NAMES])
    said = ["t000_sr0002", "t000_sr0003", "t010_sr0004", "t010_sr0005"]
    assert corpus.said("train") == dict.fromkeys(said, "WHAT'S UP")
    assert corpus.said("oct87") == {"e000_oct87_st0007": "WHAT'S UP"}
    assert list(corpus.said("test")) == [each for name in NAMES for each in corpus.said(name)]
    assert not corpus.skipped("train") and not corpus.skipped("test")
    assert {each.word for each in read_dictionary(corpus.files.lexicon)} == {"WHAT'S", "UP"}
    assert read_arpa(corpus.files.lm).vocabulary == ["<s>", "</s>", "UP", "WHAT'S"]


def test_bad_files_cost_only_their_own_utterances(root, imported):
    (root / SECOND / "rm1/ind/eval/e000_2/st0006.sph").unlink()
    renamed = root / SECOND / "rm1/ind/eval/e000_2/st0007.sph"
    renamed.rename(renamed.with_suffix(".wav"))
    spoken = root / FIRST / "ind_trn/t000_4/sr0002.sph"
    shutil.copy(spoken, spoken.with_suffix(".wav"))
    shutil.copy(spoken, spoken.with_stem("sr999"))
    corpus = imported("rm", root)
    assert list(corpus.skipped("test")) == ["e000_mar87_st0006"] and len(corpus.said("test")) == 6
    [reason] = corpus.skipped("train").values()
    assert "al_sents.snr: no line ends in (SR999)" in reason


def test_single_words_are_not_trained_on(root, imported):
    spoken = root / FIRST / "ind_trn/t000_4/sr0002.sph"
    write(root / "rm1_audio2/2_5_1/rm1/ind_trn/t000_4/sp001.sph", spoken.read_bytes())
    corpus = imported("rm", root)
    assert len(corpus.said("train")) == 4 and not corpus.skipped("train")


def test_a_speaker_of_a_test_set_is_not_trained_on(root, imported):
    index = root / SECOND / "rm1/doc/tests/1_mar87/1_indtst.ndx"
    append_line(index, "/rm1/ind/dev_aug/t010_4/sr0004.sph")
    corpus = imported("rm", root)
    assert list(corpus.said("train")) == ["t000_sr0002", "t000_sr0003"]
    assert "t010_mar87_sr0004" in corpus.said("test")


def test_a_changed_grammar_is_read_again(root, imported):
    before = read_arpa(imported("rm", root).files.lm)
    write(root / FIRST / "doc/wp_gram.txt", ">SENTENCE-END\n UP\n>UP\n SENTENCE-END\n")
    assert (before.counts[1], read_arpa(imported("rm", root).files.lm).counts[1]) == (3, 2)


def test_missing_parts_are_named(root, imported, caplog):
    shutil.rmtree(root / SECOND / "rm1/doc/tests/4_feb89")
    assert "test" not in imported("rm", root).sets and "no set feb89" in caplog.text
    with pytest.raises(AsrkitError, match=r"no al_sents\.snr.*rm1_audio1"):
        imported("rm", root / "rm1_audio2")


def test_the_grammar_allows_its_pairs_and_no_others(tmp_path):
    pairs = {"SENTENCE-END": "A B", "A": "A B SENTENCE-END", "B": "C D", "C": "SENTENCE-END"}
    text = "".join(f">{word}\n " + "\n ".join(each.split()) + "\n" for word, each in pairs.items())
    write_word_pairs(write(tmp_path / "wp", "/* '>' begins a word */\n" + text), tmp_path / "lm")
    lexicon = Lexicon(Pronunciation(word, ("x",)) for word in "ABCD")
    graph, _ = grammar_graph(read_arpa(tmp_path / "lm"), lexicon)
    columns = (graph.sources, graph.labels, graph.destinations, graph.scores)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    arcs = {(source, label): rest for source, label, *rest in rows}
    assert {label for _, label in arcs} == {FINAL, 1, 2, 3}  # none backs off, and D leads nowhere
    for words in (each for length in range(5) for each in product("ABCD", repeat=length)):
        steps = [
            (pairs.get(a, "").split(), b)
            for a, b in pairwise(["SENTENCE-END", *words, "SENTENCE-END"])
        ]
        expected = sum(-math.log(len(each)) if b in each else -math.inf for each, b in steps)
        state, score = 0, 0
        for label in (*map(lexicon.find_word, words), FINAL):
            state, step = arcs.get((state, label), (None, -math.inf))
            score += step
        assert score == pytest.approx(expected, abs=1e-4), words


def test_closures_stress_and_rare_phones(tmp_path):
    text = "; notes\nit's q ih+1 tcl t s\napt ae+1 pcl tcl t\nazure ae+1 zh axr\nbad bcl b ae dcl\n"
    write_lexicon(write(tmp_path / "in", text), tmp_path / "out")
    expected = "IT'S ih ts\nAPT ae pd t\nAZURE ae sh er\nBAD b ae dd\n"
    assert (tmp_path / "out").read_text() == expected


@pytest.mark.parametrize(
    ("convert", "text", "cause"),
    [
        (write_lexicon, "; nothing\n", "no line is a word"),
        (write_lexicon, "up ah p\ndown\n", 'line 2: "down" has no phones'),
        (write_word_pairs, ">A\n B\n", "no sentence can begin"),
        (write_word_pairs, ">SENTENCE-END\n A B\n", "line 2: expected one word"),
        (write_word_pairs, ">\n", "line 1: expected one word"),
    ],
)
def test_a_bad_lexicon_or_grammar_is_named(convert, text, cause, tmp_path):
    with pytest.raises(AsrkitError, match=f"source.*{cause}"):
        convert(write(tmp_path / "source", text), tmp_path / "target")

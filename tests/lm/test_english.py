import pytest

from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.sentences import sentences_of
from asrkit.model.ready.english_lm import english_lm
from asrkit.model.ready.printed_text import MIN_UTTERANCE_WORDS, american_spellings, utterances


def lexicon_of(words):
    return Lexicon(Pronunciation(word, tuple(word.upper())) for word in words.split())


@pytest.mark.parametrize(
    ("printed", "said"),
    [
        ("“Mr. Grey—and MRS. Grey’s boy!”", "mister grey and missus grey's boy"),
        ("`To-morrow,´ said St. John; 'good‐bye'", "tomorrow said saint john good bye"),
        ("the æsthetic _café_ of the first street", "the aesthetic cafe of the first street"),
        ("£1,200.50 on the 15th, etc.", "<unk> on the <unk> et cetera"),
    ],
)
def test_print_becomes_what_is_said(printed, said):
    assert list(utterances([printed])) == [said]


def test_an_utterance_ends_with_a_sentence_once_it_is_long_enough():
    long = "so " * MIN_UTTERANCE_WORDS
    found = utterances([f"Yes. {long}Dr. J. Watson came? No.", "* * *", "Never"])
    assert list(found) == [f"yes {long}doctor j watson came", "no never"]


def test_only_british_spellings_become_american():
    lexicon = lexicon_of("color center realize traveled for detour detor filed")
    british, others = "colour centre realise travelled", "four detour filled splendour"
    found = american_spellings(f"{british} {others}".split(), lexicon)
    assert " ".join(found) == f"color center realize traveled {others}"


def test_the_mixture_has_the_pronounceable_words_of_both_sources(tmp_path):
    lines = ["Mr. Bat sat on tabs.", "Stab sat. Stab sat.", *["The colour sat on 3 mats."] * 200]
    (tmp_path / "novels").write_text("\n".join([*lines, "On tabs."]))
    general = sentences_of([("general", iter(["mr net sat", "the net 9"]))])
    write_arpa(estimate(general, EstimationConfig())[0], tmp_path / "general")
    lexicon = lexicon_of("mister mr bat sat on the color mats net unused")
    lm, new_words = english_lm(tmp_path / "novels", tmp_path / "general", lexicon)
    assert new_words == [Pronunciation("tabs", tuple("TABS"))]  # "stab" is in only one place
    assert " ".join(sorted(lm.vocabulary)) == "</s> <s> bat color mats mister net on sat tabs the"
    bigrams = {" ".join(lm.vocabulary[word] for word in row) for row in lm.ngrams[1].words}
    assert {"mister bat", "mister net"} <= bigrams and "on mats" not in bigrams

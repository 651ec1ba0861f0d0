import pytest

from asrkit.errors import AsrkitError
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation

WORDS = ["US", "us", "Us", "HELLO", "dogs", "dogs'", "don't", "caf\u00e9", "'em", "a.m.", "-", "#0"]
LEXICON = Lexicon(Pronunciation(word, ("a",), 1.0) for word in WORDS)


def test_sorts_words_and_keeps_the_first_of_each_pronunciation():
    entries = [("b", ("z",), 0.5), ("a", ("Z",), 1.0), ("b", ("y", "z"), 1.0), ("b", ("z",), 0.1)]
    lexicon = Lexicon(Pronunciation(*entry) for entry in entries)
    assert lexicon.pronunciations == (entries[1], entries[0], entries[2])
    assert (lexicon.words, lexicon.phones) == (("a", "b"), ("Z", "y", "z"))
    assert (lexicon.find("a"), lexicon.find("b")) == (1, 2)


@pytest.mark.parametrize(
    ("token", "word"),
    [
        *zip(WORDS, WORDS, strict=True),
        ("uS", "us"),
        ("hello", "HELLO"),
        ("Hello,", "HELLO"),
        ("'hello'", "HELLO"),
        ("¡¡¡¡¡hello!!!!!", "HELLO"),
        ("US.", "US"),
        ("DON’T", "don't"),
        ("CAFE\u0301", "caf\u00e9"),
        ("“dogs’,”", "dogs'"),
        ("dogs,", "dogs"),
        ("('em)", "'em"),
        ("A.M.,", "a.m."),
    ],
)
def test_finds_the_closest_spelling(token, word):
    assert LEXICON.words[LEXICON.find(token) - 1] == word


@pytest.mark.parametrize("token", ["", "cafe", "dont", "--", "<hello>", "he-llo", "!" * 20])
def test_finds_nothing_for_other_words(token):
    assert LEXICON.find(token) is None


def test_find_word_keeps_punctuation():
    assert LEXICON.find_word("hello") == LEXICON.find("HELLO")
    assert LEXICON.find_word("hello,") is None


def test_refuses_a_word_without_phones():
    with pytest.raises(AsrkitError, match='"a" has no phones'):
        Lexicon([Pronunciation("a", (), 1.0)])

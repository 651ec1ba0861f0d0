import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.lang.lexicon import Lexicon
from asrkit.lang.normalization import written_tokens
from asrkit.lang.numerals import MOST_READINGS, likely_language, readings


@pytest.mark.parametrize(
    ("language", "written", "said"),
    [
        ("en", "1984", "nineteen eighty four"),
        ("en", "1984", "one thousand nine hundred and eighty four"),
        ("en", "105", "a hundred and five"),
        ("en", "007", "oh oh seven"),
        ("en", "1,500,000", "one million five hundred thousand"),
        ("en", "3.05", "three point oh five"),
        ("en", "-5", "minus five"),
        ("en", "5", "the fifth of"),
        ("en", "21st", "twenty first"),
        ("en", "1980s", "nineteen eighties"),
        ("en", "10-20", "ten to twenty"),
        ("en", "3/4", "three quarters"),
        ("en", "9:05", "nine oh five"),
        ("en", "10:00", "ten o'clock"),
        ("en", "2020-01-05", "january fifth twenty twenty"),
        ("en", "3/4/2021", "the third of april twenty twenty one"),
        ("en", "$5.50", "five dollars and fifty cents"),
        ("en", "$1", "one dollar"),
        ("en", "£3 million", "three million pounds"),
        ("en", "50%", "fifty percent"),
        ("en", "R&D", "r and d"),
        ("en", "B12", "b twelve"),
        ("es", "21", "veintiuna"),
        ("es", "3,5%", "tres coma cinco por ciento"),
        ("es-419", "1.000€", "mil euros"),
        ("es", "5/1/2020", "cinco de enero de dos mil veinte"),
        ("de", "1984", "neunzehnhundertvierundachtzig"),
        ("ru", "2", "двух"),
    ],
)
def test_what_people_say_is_among_the_readings(language, written, said):
    assert said.split() in readings(written, language)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.text("0123456789٣²$€%&.,:/-+sthpm' ", min_size=1, max_size=14),
    st.sampled_from(["en", "es", "ak", "ja"]),
)
def test_any_token_has_few_readings_and_all_in_words(token, language):
    found = readings(token, language)
    assert len(found) <= MOST_READINGS and all(found)
    assert not any(character.isdecimal() for words in found for character in "".join(words))


def test_a_vocabulary_shows_its_language():
    spanish = {"uno", "dos", "tres", "cuatro", "cinco", "seis", "siete", "ocho", "nueve", "diez"}
    assert likely_language(spanish.__contains__) == "es"
    assert likely_language({"one", "dos", "drei"}.__contains__) is None
    assert readings("12", "xx") == []


@pytest.mark.parametrize(
    "tokens",
    [
        ["flock—", "a"],
        ["well--", "no"],
        ["so...", "then"],
        ["end.", "Next"],
        ["yes,", '"no"'],
        ["well-known"],
        ["U.S.A."],
        ["10\u201320"],
        ["3.5"],
        ["[a--b]"],
        ["$3 million,"],
    ],
)
def test_dashes_and_dots_part_words(tokens):
    assert written_tokens("".join(tokens), Lexicon([])) == tokens

import unicodedata

import pytest

from asrkit.g2p.graphemes import grapheme_lexicon


@pytest.mark.parametrize(
    ("word", "phones"),
    [
        ("Hello,", "h e l l o"),
        ("DON’T", "d o n t"),
        ("Città", "c i t t à"),
        ("ọ̀rọ̀", "ọ̀ r ọ̀"),  # no single character has both marks
        ("Việt", "v i ệ t"),
        ("ΟΔΌΣ", "ο δ ό σ"),
        ("Йод", "й о д"),
        ("किताब", "कि ता ब"),
        ("كَتـب", "كَ ت ب"),
        ("می\u200cرود", "م ی ر و د"),
        ("你好。", "你 好"),
        ("한", "\u1112 \u1161 \u11ab"),
        ("R2-D2", "r 2 d 2"),
        ("AT&T", "a t & t"),
        ("\u0301a", "a"),
    ],
)
def test_letters_keep_their_marks_however_they_are_coded(word, phones):
    expected = tuple(unicodedata.normalize("NFC", phones).split())
    for form in "NFC", "NFD":
        spelling = unicodedata.normalize(form, word)
        assert grapheme_lexicon([spelling]) == [(spelling, expected, 1.0)]


def test_markup_punctuation_and_repeats_are_left_out():
    words = ["b", "<unk>", "[noise],", "{LG}", "++COUGH++", "--", "…", "", "a", "b"]
    assert [entry.word for entry in grapheme_lexicon(words)] == ["b", "a"]

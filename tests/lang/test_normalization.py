import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.lang.lexicon import Lexicon
from asrkit.lang.normalization import Normalizer
from asrkit.lang.pronunciations import Pronunciation


def lexicon_of(words):
    return Lexicon(Pronunciation(word, ("x",)) for word in words.split())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Hello, world!", "hello world"),
        ("“Don’t,” he said — ‘it`s the dogs'…’", "don't he said it's the dogs"),
        ("well-known and/or wait...what U.S.A.", "well known and or wait what u s a"),
        ("1,000 at 10:30, (5%) & $3.50.", "1,000 at 10:30 5% & $3.50"),
        ("<s> so [Door slams], <UNK> yes{cough} </s>", "so [door_slams] <unk> yes {cough}"),
        ("¿Qué? Straße İzmir col·legi", "qué straße izmir col·legi"),
        ("नमस्ते दुनिया। 你好，世界。", "नमस्ते दुनिया 你好 世界"),
        ("cafe\u0301\u00a0hy\u00adphen [open", "café hyphen open"),
        ("... -- !", ""),
    ],
)
def test_without_a_lexicon(text, words):
    assert Normalizer()(text) == words.split()


@pytest.mark.parametrize(
    ("known", "text", "words"),
    [
        ("HELLO DON'T", "Hello, don’t!", "HELLO DON'T"),
        ("us US", "US us Us.", "US us us"),
        ("dogs dogs' 'em", "'dogs' \"dogs,\" 'em", "dogs' dogs 'em"),
        ("well-known WELL READ", "Well-known, well-read.", "well-known WELL READ"),
        ("noise [NOISE]", "[noise]. noise", "[NOISE] noise"),
        ("noise", "[noise], noise", "[noise] noise"),
        ("th[e]- the", "th[e]- the", "th[e]- the"),
    ],
)
def test_the_lexicon_s_spelling_wins(known, text, words):
    assert Normalizer(lexicon_of(known))(text) == words.split()


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.text("aAé1 .,-'’[]<>{}%\u0301\u00ad", max_size=16))
def test_a_lexicon_of_a_text_s_words_has_every_word_of_it(text):
    """The lexicon is completed from one reading of the transcripts, and trained on another."""
    first = Normalizer()(text)
    assert all(word.split() == [word] for word in first)
    assert set(Normalizer(lexicon_of(" ".join(first)))(text)) <= set(first)

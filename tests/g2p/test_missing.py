import re

import numpy as np
import pytest

from asrkit.g2p import missing
from asrkit.g2p.graphemes import grapheme_lexicon
from asrkit.g2p.missing import pronounce_missing
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from benchmarks.g2p import error_rates, references_of, split

SOUNDS = {"ch": "t͡ʃ", "x": "k s", "h": "", "ce": "θ e", "c": "k", "ñ": "ɲ", "qu": "k"}
SYLLABLES = [c + v for c in ("ch", "x", "h", "c", "ñ", "qu", "n", "t") for v in "aeo"]


def by_rule(word):
    """A made-up language, with digraphs, a silent letter, and stress on the first vowel."""
    units = re.findall("|".join([*SOUNDS, "."]), word)
    sounds = " ".join(SOUNDS.get(unit, unit) for unit in units)
    return tuple(re.sub("([aeo])", r"ˈ\1", sounds, count=1).split())


def made_up(count, seed):
    rng = np.random.default_rng(seed)
    return sorted({"".join(rng.choice(SYLLABLES, rng.integers(2, 7))) for _ in range(count)})


def lexicon_of(words, *others):
    return Lexicon([*(Pronunciation(word, by_rule(word)) for word in words), *others])


def guesses(lexicon, words):
    return {word: phones for word, phones, _ in pronounce_missing(lexicon, words)}


@pytest.fixture(scope="module")
def small():
    return lexicon_of(made_up(100, 0))


def test_a_hundred_words_teach_a_regular_spelling(small):
    words = [word for word in made_up(200, 1) if not small.find(word)]
    found = guesses(small, words)
    assert list(found) == words
    pairs = [(" ".join(found[word]), " ".join(by_rule(word))) for word in words]
    assert np.mean([one.replace("ˈ", "") == other.replace("ˈ", "") for one, other in pairs]) > 0.95
    assert np.mean([one == other for one, other in pairs]) > 0.7  # stress is harder for an n-gram


def test_case_edge_punctuation_and_unknown_accents_change_nothing(small):
    words = ["ñachotaxe", "ÑACHOTAXE", "n\u0303achotaxe", "“Ñachotaxe,”", "ñachótaxe", "ñacho-taxe"]
    assert guesses(small, words * 2) == dict.fromkeys(words, by_rule(words[0]))


def test_known_words_and_those_that_cannot_be_spelled_are_left_out(small):
    words = [small.words[0].upper() + ",", "ta9", "таня", "<chat>", "[tone]", "--", "", "ta" * 500]
    assert guesses(small, words) == {}


def test_a_letter_that_is_always_silent_or_paired_still_gets_a_phone(small):
    found = guesses(small, ["h", "q", "u", "hh"])
    assert len(found) == 4 and all(set(phones) <= set(small.phones) for phones in found.values())


def test_silence_and_noise_are_never_predicted():
    noises = [("<unk>", "SPN"), ("!SIL", "SIL"), ("[laughs]", "LAU"), ("noise", "NSN")]
    entries = [Pronunciation(word, (phone,)) for word, phone in noises]
    lexicon = lexicon_of(made_up(30, 0), *entries)
    assert guesses(lexicon, ["sil", "unk", "laughs", "nois"]) == {}
    assert guesses(Lexicon(entries[:1]), ["nun"]) == {}


def test_one_word_is_enough_for_its_own_letters():
    assert guesses(Lexicon([Pronunciation("a", ("2",))]), ["aa", "b"]) == {"aa": ("2", "2")}


def test_a_script_with_many_phones_to_a_letter():
    sounds = {"中": "ʈʂ ʊ ŋ", "国": "k w o", "人": "ʐ ə n", "天": "tʰ j ɛ n", "大": "t a"}

    def said(word):
        return tuple(" ".join(map(sounds.get, word)).split())

    words = [first + second for first in sounds for second in sounds if first != second]
    lexicon = Lexicon(Pronunciation(word, said(word)) for word in words)
    assert guesses(lexicon, ["大中国人", "天天"]) == {w: said(w) for w in ("大中国人", "天天")}


def test_a_lexicon_of_graphemes_is_continued():
    lexicon, words = Lexicon(grapheme_lexicon(made_up(100, 0))), ["ñañañaxoche", "Quehoto"]
    assert pronounce_missing(lexicon, words) == grapheme_lexicon(words)


def test_a_model_is_cached_by_content_and_a_bad_cache_is_harmless(small, tmp_path, monkeypatch):
    monkeypatch.setenv("ASRKIT_CACHE", str(tmp_path))
    monkeypatch.setattr(missing, "MIN_CACHED_EXAMPLES", 1)
    trained, train = [], missing.train_g2p
    monkeypatch.setattr(missing, "train_g2p", lambda *given: trained.append(1) or train(*given))
    assert guesses(small, small.words) == {} and not trained

    words = made_up(20, 2)
    first = guesses(small, words)
    assert guesses(Lexicon(small.pronunciations[::-1]), words) == first and len(trained) == 1
    [entry] = (tmp_path / "g2p").iterdir()
    entry.write_bytes(entry.read_bytes()[:-4] + b"\xff" * 4)
    assert guesses(small, words) == first and len(trained) == 2
    guesses(Lexicon(small.pronunciations[1:]), words)
    assert len(trained) == 3
    monkeypatch.setenv("ASRKIT_CACHE", str(entry))  # a file, so nothing can be stored
    assert guesses(small, words) == first


def test_error_rates_take_the_nearest_variant_and_count_a_missing_word():
    references = {"a": [("x", "y"), ("x", "z", "z")], "b": [("x",)], "c": [("y", "y", "y", "y")]}
    found = {"a": ("x", "z", "z"), "c": ("y", "x", "y", "y")}
    assert error_rates(references, found) == pytest.approx((100 * 2 / 8, 100 * 2 / 3))


def test_a_tenth_of_cmudict(corpora):
    parts = split(read_dictionary(corpora / "en-us/cmudict.dict.gz"))
    references = references_of(parts["dev"][:1000])
    found = guesses(Lexicon(parts["train"][:13000]), references)
    assert len(found) == len(references)
    assert error_rates(references, found)[0] < 12.5

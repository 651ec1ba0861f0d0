"""The steps of alignment that need no model, against brute force and invariants."""

from itertools import combinations, pairwise

import numpy as np
import pytest

from asrkit.g2p.graphemes import grapheme_lexicon
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import PhoneSet
from asrkit.lang.pronunciations import Pronunciation
from asrkit.recognizer.alignment.fit import SUSPECT_LOSS, suspect_stretches, worst_stretch
from asrkit.recognizer.alignment.passages import Anchors, cut_into_passages, longest_ascent
from asrkit.recognizer.alignment.tokens import Pronouncer, Variant, WrittenToken


def language_of(entries, silences=("SIL", "SPN")):
    lexicon = Lexicon(entries)
    return Language(lexicon, PhoneSet.with_positions(lexicon.phones, silences), 0.5)


def test_the_longest_ascent_is_as_long_as_any():
    rng = np.random.default_rng(0)
    for size in [0, *rng.integers(1, 9, 100)]:
        values = rng.integers(0, 6, size).tolist()
        every = (some for count in range(size + 1) for some in combinations(values, count))
        longest = max(len(some) for some in every if all(a < b for a, b in pairwise(some)))
        chosen = longest_ascent(values)
        assert len(chosen) == longest
        assert all(i < j and values[i] < values[j] for i, j in pairwise(chosen))


def test_the_worst_stretch_has_the_lowest_sum():
    rng = np.random.default_rng(0)
    for size in range(30):
        margins = rng.normal(0.3, 1, size)
        lowest = min(margins[i:j].sum() for j in range(size + 1) for i in range(j + 1))
        start, end, loss = worst_stretch(margins)
        assert loss == pytest.approx(-lowest) == -margins[start:end].sum()


def test_a_bad_stretch_does_not_hide_a_lesser_one():
    margins = np.full(1000, 4.0)
    margins[100:200], margins[500:510], margins[800:810] = (
        -50,
        -SUSPECT_LOSS / 9,
        -SUSPECT_LOSS / 11,
    )
    assert suspect_stretches(margins) == [(100, 200), (500, 510)]


@pytest.mark.parametrize("seed", range(40))
def test_each_token_is_in_one_piece_or_break_and_pieces_hold_their_anchors(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([0, 1, 5, 300]))
    lengths = np.column_stack([rng.choice([0, 0, 0, 30, 400], count), rng.integers(3, 50, count)])
    spans = lengths.cumsum().reshape(-1, 2)
    places = rng.choice([1, 2, 40], count, p=[0.9, 0.07, 0.03]).cumsum() - 1
    frames = int(spans.max(initial=0) + rng.choice([1, 50, 7000]))
    tokens = [WrittenToken("a", (Variant(("A",) * 4, 1.0, 0.5),))]
    tokens *= int(places.max(initial=-1) + rng.choice([1, 2, 50]))
    is_speech = rng.random(frames) < rng.random()
    passages, breaks = cut_into_passages(Anchors(places, spans, is_speech), tokens)

    uses = np.zeros(len(tokens), int)
    for each in passages + breaks:
        uses[each.tokens] += 1
    assert (uses == 1).all()
    edges = [0, *(edge for span, _ in passages for edge in (span.start, span.stop)), frames]
    assert edges == sorted(edges)
    for place, (start, end) in zip(places, spans, strict=True):
        [span] = (span for span, own in passages if own.start <= place < own.stop)
        assert span.start <= start < end <= span.stop


def test_tokens_keep_their_spelling_and_find_their_words():
    sounds = {"well": "W EH L", "known": "N OW N", "dogs'": "D AO G Z", "noise": "N OY Z"}
    language = language_of(Pronunciation(w, tuple(p.split())) for w, p in sounds.items())
    [tokens] = Pronouncer(language)(['<s> "Well-known, — DOGS’ [noise] [a door] 42 </s>'])
    assert [(t.text, " ".join(t.variants[0].phones), t.is_noise) for t in tokens] == [
        ('"Well-known,', "W EH L N OW N", False),
        ("DOGS’", "D AO G Z", False),
        ("[noise]", "SPN", True),
        ("[a door]", "SPN", True),
        ("42", "SPN", True),
    ]


def test_a_grapheme_model_spells_new_words_with_the_letters_that_it_has():
    language = language_of(grapheme_lexicon(["été", "tab"]), ["SIL"])
    [[new, foreign]] = Pronouncer(language)(["Bébé! zéb"])
    assert new.guesses == (Pronunciation("bébé", ("b", "é", "b", "é")),)
    assert (foreign.variants[0].phones, foreign.is_noise) == (("SIL",), True)

"""The columns behave as the tuple of their rows does."""

import random

import pytest

from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation, Pronunciations


def rows(seed):
    rng = random.Random(seed)
    phones = rng.sample("abcdef", 2)
    return tuple(
        Pronunciation(
            rng.choice("xyzé"), tuple(rng.choices(phones, k=rng.randint(1, 3))), rng.random()
        )
        for _ in range(seed % 10 * 3)
    )


@pytest.mark.parametrize("seed", range(20))
def test_columns_give_back_their_rows(seed):
    first, second = rows(seed), rows(seed + 7)
    plain, columns = first + second, Pronunciations.of(first) + Pronunciations.of(second)
    assert tuple(columns) == plain and columns == plain and columns != plain[1:]
    assert [columns[row] for row in range(-len(plain), len(plain))] == [*plain, *plain]
    assert columns[1::3] == plain[1::3]
    with pytest.raises(IndexError):
        columns[len(plain)]


@pytest.mark.parametrize("seed", range(20))
def test_a_lexicon_keeps_the_first_of_equal_pronunciations_in_their_order(seed):
    given = rows(seed)
    kept = [x for n, x in enumerate(given) if all(x[:2] != other[:2] for other in given[:n])]
    assert list(Lexicon(given).pronunciations) == sorted(kept, key=lambda entry: entry.word)

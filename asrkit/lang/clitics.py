"""The sounds of clitics that a transcript has split from their words, as in `do n't` and `l' eau`.

They are learned from the lexicon: a clitic's phones are those that it adds to other words.
"""

import re
from collections import Counter
from functools import lru_cache

from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Phones

_CLITIC = re.compile(r"(n?'[^\W\d_]{1,2})|[^\W\d_]{1,2}'")
_FEWEST_HOSTS, _LEAST_SHARE = 4, 0.05


def side_of_host(token: str) -> int:
    """-1 if it may lean on the word before, 1 if on the next, and else 0."""
    match = _CLITIC.fullmatch(token)
    return 0 if match is None else -1 if match[1] else 1


@lru_cache(maxsize=64)
def clitic_sounds(lexicon: Lexicon, clitic: str) -> list[Phones]:
    """The commonest first. There are none if the lexicon does not show it to be a clitic."""
    step, counts = -side_of_host(clitic), Counter[Phones]()
    ending = clitic[::step]
    for word, phones, _ in lexicon.pronunciations:
        if "'" in word and (spelled := word.lower()[::step]).endswith(ending):
            host = lexicon.find_word(spelled.removesuffix(ending)[::step])
            for row in lexicon.rows_of(host):
                own, whole = lexicon.pronunciations[row].phones[::step], phones[::step]
                if len(own) < len(whole) and whole[: len(own)] == own:
                    counts[whole[len(own) :][::step]] += 1
    least = _LEAST_SHARE * counts.total()
    found = [phones for phones, count in counts.most_common() if count >= least]
    return found if counts.total() >= _FEWEST_HOSTS else []


def divided(whole: Phones, sounds: list[Phones], side: int) -> tuple[Phones, Phones] | None:
    """The phones of a host and of its clitic, from those of the two as one word."""
    step = -side
    ends = (each[::step][first:] for each in sounds for first in range(len(each)))
    fitting = [x for x in ends if len(x) < len(whole) and whole[::step][-len(x) :] == x]
    if not fitting:
        return None
    own = max(fitting, key=len)
    return whole[::step][: -len(own)][::step], own[::step]

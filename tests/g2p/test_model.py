"""The alignment and the search, against enumerating every cut and every path."""

import math
from collections import Counter, defaultdict

import numpy as np
import pytest

from asrkit.g2p.alignment import MAX_LETTERS, MAX_PHONES_PER_LETTER, segment
from asrkit.g2p.model import G2pConfig, train_g2p
from asrkit.lm.lookup import end_score, step


def random_entries(seed, count):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(2, 5, count)
    return [
        ("".join(rng.choice(list("abc"), n)), tuple(rng.choice(["X", "Y1", "Z"], size).tolist()))
        for n, size in zip(lengths, lengths + rng.integers(-1, 2, count), strict=True)
    ]


def all_cuts(word, phones):
    if not word:
        yield from [] if phones else [()]
        return
    for letters, size in (1, 0), (1, 1), (1, 2), (2, 1):
        if letters <= len(word) and size <= len(phones):
            for rest in all_cuts(word[letters:], phones[size:]):
                yield (word[:letters], phones[:size]), *rest


def cuts_of(entries, iterations=4, penalty=1.0):
    graphones, tokens, offsets = segment(*zip(*entries, strict=True), iterations, penalty)
    return [[graphones[token] for token in row] for row in np.split(tokens, offsets[1:-1])]


@pytest.mark.parametrize("penalty", [0.0, 1.0])
def test_cuts_are_the_best_after_em_over_all_cuts(penalty):
    entries, weights = random_entries(0, 40), defaultdict(lambda: 1.0)

    def weight(cut):
        return math.prod(weights[graphone] for graphone in cut)

    for _ in range(3):
        counts = Counter()
        for cuts in (list(all_cuts(*entry)) for entry in entries):
            total = sum(map(weight, cuts))
            for cut in cuts:
                for graphone in cut:
                    counts[graphone] += weight(cut) / total
        for graphone, count in counts.items():
            size = max(map(len, graphone))
            weights[graphone] = (count / counts.total()) ** (1 + penalty * (size - 1))
    for entry, cut in zip(entries, cuts_of(entries, 3, penalty), strict=True):
        assert tuple(cut) in set(all_cuts(*entry))
        assert math.log(weight(cut)) == pytest.approx(math.log(max(map(weight, all_cuts(*entry)))))


def test_the_most_extreme_entries_are_cut_whole():
    many = tuple(f"p{n}" for n in range(MAX_LETTERS * MAX_PHONES_PER_LETTER))
    entries = [*random_entries(1, 20), ("a" * MAX_LETTERS, ("X",)), ("b" * MAX_LETTERS, many)]
    for (word, phones), cut in zip(entries, cuts_of(entries), strict=True):
        assert "".join(letters for letters, _ in cut) == word
        assert sum((said for _, said in cut), ()) == phones


def sentence_score(table, path):
    state, total = table.start, 0.0
    for graphone in path:
        score, state = step(table, state, graphone + 1)
        total += score
    return total + end_score(table, state)


def all_paths(graphones, word):
    if not word:
        yield ()
    for index, (letters, _) in enumerate(graphones):
        if word.startswith(letters):
            yield from ((index, *rest) for rest in all_paths(graphones, word[len(letters) :]))


def test_a_wide_search_sums_all_paths_and_a_narrow_one_finds_a_part():
    entries = [entry for entry in random_entries(2, 150) if entry[1].count("Y1") == 1]
    model = train_g2p(entries, G2pConfig(order=3, size_penalty=0.0))
    assert {len(letters) for letters, _ in model.graphones} == {1, 2}
    words, scorer = ["abc", "", "c", "axb", "bb"], model.scorer
    assert scorer.final_scores.argmax() == 2  # one stress
    wide, narrow = model.candidates(words, 2000), model.candidates(words, 3)
    for word, found, part in zip(words, wide, narrow, strict=True):
        expected = Counter()
        for path in all_paths(model.graphones, word):
            if phones := sum((model.graphones[index].phones for index in path), ()):
                both = sentence_score(scorer.rightward, path)
                both += sentence_score(scorer.leftward, path[::-1])
                stress = scorer.final_scores[1 + min(phones.count("Y1"), 2)]
                expected[phones] += math.exp(both / 2 + stress)
        assert found == pytest.approx({k: math.log(v) for k, v in expected.items()}, abs=1e-3)
        assert bool(part) == bool(found) and all(part[k] <= found[k] + 1e-6 for k in part)

"""N-gram models some of whose tokens are classes.

Brown et al., "Class-based n-gram models of natural language", 1992.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from asrkit.errors import require
from asrkit.io.text import matching_form
from asrkit.lang.lexicon import SENTENCE_START, Lexicon
from asrkit.lang.terms import UNKNOWN, class_token
from asrkit.lm.backoffs import set_backoffs, shorter_scores
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.grammars.lists import reweighted
from asrkit.lm.ngram import NgramModel, Ngrams
from asrkit.lm.trie import NgramTrie

_SPELLINGS = "${}", "[{}]", "<{}>", "@{}"  # of a class, as toolkits write it; the first wins


def with_class_tokens(
    lm: NgramModel, names: Iterable[str], lexicon: Lexicon
) -> tuple[NgramModel, list[str]]:
    """With those classes spelled `$NAME`. Also gives the ones that the model has.

    A bare name counts only where it cannot be a word: the lexicon lacks it, or its case stands out.
    """
    vocabulary, found = list(lm.vocabulary), []
    places = {word: place for place, word in enumerate(vocabulary)}
    is_upper = 2 * sum(map(str.isupper, vocabulary)) > len(vocabulary)
    for name in names:
        is_word = lexicon.find_word(name) and (is_upper or not name.isupper())
        spellings = [form.format(name) for form in _SPELLINGS] + [name] * (not is_word)
        if (token := next((each for each in spellings if each in places), None)) is not None:
            vocabulary[places[token]] = class_token(name)
            found.append(name)
    return replace(lm, vocabulary=vocabulary), found


def with_unknown(lm: NgramModel, share: float) -> NgramModel:
    """With that share of the unigrams for the class `<unk>`, which gets that word's n-grams."""
    vocabulary, forms = list(lm.vocabulary), list(map(matching_form, lm.vocabulary))
    place = forms.index(UNKNOWN) if UNKNOWN in forms else len(forms)
    vocabulary[place : place + 1] = [class_token(UNKNOWN)]
    own = Ngrams(np.array([[place]], np.int32), *np.zeros((2, 1), np.float32))
    trie = NgramTrie([Ngrams.joined([own, lm.ngrams[0]]), *lm.ngrams[1:]])
    scores, is_own = trie.log_probabilities[trie.levels[0]], trie.words[trie.levels[0]] == place
    is_other = ~is_own & (np.array([*forms, ""])[trie.words[trie.levels[0]]] != SENTENCE_START)
    scores[is_other] += math.log1p(-share) - np.logaddexp.reduce(scores[is_other].astype(float))
    scores[is_own] = math.log(share)
    set_backoffs(trie)
    return NgramModel(vocabulary, trie.ngrams())


def count_histories(lm: NgramModel, name: str) -> int:
    """Those that end in the class. G has a copy of the class for each."""
    token = lm.vocabulary.index(class_token(name))
    longer = (words[words[:, -2] == token, :-1] for words, _, _ in lm.ngrams[2:])
    return 1 + sum(len(np.unique(each, axis=0)) for each in longer)


def forgetting_before(lm: NgramModel, name: str) -> NgramModel:
    """The model in which what follows the class does not depend on what came before it."""
    token, orders = lm.vocabulary.index(class_token(name)), [lm.ngrams[0]]
    for words, scores, backoffs in lm.ngrams[1:]:
        kept = ~(words[:, 1:-1] == token).any(axis=1)
        backoffs = np.where(words[:, -1] == token, np.float32(0), backoffs)
        orders.append(Ngrams(words[kept], scores[kept], backoffs[kept]))
    return replace(lm, ngrams=tuple(orders))


def classify(
    lm: NgramModel, classes: Mapping[str, Automaton]
) -> tuple[NgramModel, dict[str, Automaton]]:
    """Merge the entries of one word. Lists without weights get those words' probabilities.

    An entry that the model lacks is as likely as the least likely that it has.
    """
    forms = (matching_form(lm.vocabulary[word]) for word in lm.ngrams[0].words[:, 0].tolist())
    known = dict(zip(forms, np.exp(lm.ngrams[0].log_probabilities).tolist(), strict=True))
    members, weighted = {}, {}
    for name, automaton in classes.items():
        texts = [matching_form(" ".join(entry.tokens)) for entry in automaton.entries or ()]
        members[name] = [text for text in texts if known.get(text)]
        require(
            members[name],
            f"{automaton.source}: it must be a list, with some word of the language model as an "
            "entry. Otherwise train on text, with `asrkit lm estimate --class`.",
        )
        least = min(map(known.__getitem__, members[name]))
        weighted[name] = reweighted(automaton, (known.get(text) or least for text in texts))
    return merge_words(lm, members), weighted


def merge_words(lm: NgramModel, members: Mapping[str, Collection[str]]) -> NgramModel:
    """A class model from a word model, for which there is no text to train on again.

    Each n-gram has an excess over what backing off would give it. A class gets the sum of its
    words' excesses, and a history their mean over the histories that it joins.
    """
    tokens = {matching_form(w): class_token(name) for name in members for w in members[name]}
    ids: dict[str, int] = {}
    spellings = (tokens.get(matching_form(word), word) for word in lm.vocabulary)
    mapped = np.array([ids.setdefault(word, len(ids)) for word in spellings], np.int32)
    old = NgramTrie(lm.ngrams)
    new = NgramTrie([each._replace(words=mapped[each.words]) for each in old.ngrams()])
    images, joint, new_joint = np.zeros(len(old), int), np.ones(len(old)), np.ones(len(new))
    shares, weights = np.ones(len(old)), np.exp(old.backoffs.astype(float))
    for order, (level, new_level) in enumerate(zip(old.levels, new.levels, strict=True)):
        parents, own = old.parents[level], np.exp(old.log_probabilities[level].astype(float))
        images[level] = new.children(images[parents], mapped[old.words[level]])
        places, size = images[level] - new_level.start, new_level.stop - new_level.start
        if order:
            excess = own - weights[parents] * np.exp(shorter_scores(old, level))
            lower = np.exp(new.backoffs[new.parents[new_level]] + shorter_scores(new, new_level))
            merged = np.bincount(places, shares[parents] * excess, size) + lower
            merged = merged.clip(1e-3 * lower, 1)
        else:
            merged = np.bincount(places, own, size)
        with np.errstate(divide="ignore"):
            new.log_probabilities[new_level] = np.log(merged)
        # The floor is for <s>, which is a history though it has no probability.
        joint[level] = joint[parents] * np.maximum(own, 1e-30)
        new_joint[new_level] = new_joint[new.parents[new_level]] * np.maximum(merged, 1e-30)
        totals = np.maximum(new_joint[new_level], np.bincount(places, joint[level], size))
        shares[level] = joint[level] / np.maximum(totals[places], 1e-300)
        taken = np.bincount(places, shares[level] * (1 - weights[level]), size)
        new.backoffs[new_level] = np.log(np.maximum(1 - taken, 1e-30))
    set_backoffs(new)
    return NgramModel(list(ids), new.ngrams())

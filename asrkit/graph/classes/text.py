"""Putting classes in the place of their entries in a text, to train a class n-gram on."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from asrkit.graph.classes.nesting import Nesting
from asrkit.graph.classes.vocabulary import bare
from asrkit.graph.graph import FINAL, Arcs, Arrays, Graph
from asrkit.io.text import matching_form
from asrkit.kernels.jit import kernel
from asrkit.lang.terms import class_token
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.grammars.lists import reweighted
from asrkit.lm.sentences import END_ID, Sentences


class _Spellings:
    """Implements `nesting.Labels`. Spellings that match in a transcript share a label."""

    def __init__(self) -> None:
        self.ids: dict[str, int] = {}

    def of_class(self, name: str) -> int:
        return self.ids.setdefault(f" {name}", len(self.ids) + 1)  # no word has a space

    def of_word(self, token: str, word_class: str | None, automaton: Automaton) -> int:
        return self.ids.setdefault(_form(token), len(self.ids) + 1)

    def is_shown(self, label: int) -> bool:
        return bool(label)

    def unknown(self, word_class: str | None) -> Graph:
        label = self.ids.setdefault("<unk>", len(self.ids) + 1)
        return Graph.build(Arcs(0, 1, label, 0.0, label), Arcs(1, 0, FINAL))


def with_classes(
    text: Sentences, classes: Mapping[str, Automaton]
) -> tuple[Sentences, dict[str, Automaton]]:
    """From left to right, the longest entry wins, and then the class that was given first.

    Also gives the classes, in which each entry of a list without weights has its count plus one,
    unless the list refers to other classes.
    """
    spellings = _Spellings()
    nesting = Nesting(classes, spellings)
    acceptors = list(map(nesting.of_class, classes))
    forms = [_form(word) if word != "<unk>" else word for word in text.vocabulary]
    labels = np.array([spellings.ids.get(form, 0) for form in forms])
    labels[: END_ID + 1] = 0
    (lengths, owners), labels = np.zeros((2, len(text.tokens)), np.int32), labels[text.tokens]
    for number, acceptor in enumerate(acceptors):
        _match(acceptor.arrays(), labels, number, lengths, owners)
    _drop_overlaps(lengths)
    ids, starts = {word: i for i, word in enumerate(text.vocabulary)}, np.flatnonzero(lengths > 0)
    tokens = text.tokens.copy()
    own = np.array([ids.setdefault(class_token(name), len(ids)) for name in classes])
    tokens[starts] = own[owners[starts]]
    counts = Counter(
        (owners[start], *(forms[word] for word in text.tokens[start : start + lengths[start]]))
        for start in starts.tolist()
    )
    counted = {
        name: reweighted(each, (1 + counts[(n, *map(_form, x.tokens))] for x in each.entries or ()))
        for n, (name, each) in enumerate(classes.items())
        if not any(map(nesting.reference, each.lines))
    }
    replaced = _without_unused(Sentences(list(ids), tokens[lengths >= 0]), text, own)
    return replaced, {**classes, **counted}


def _form(token: str) -> str:
    return matching_form(bare(token))


def _without_unused(new: Sentences, old: Sentences, classes: np.ndarray) -> Sentences:
    """A word that only stood in classes leaves the vocabulary."""
    kept = np.ones(len(new.vocabulary), bool)
    kept[old.tokens] = False
    kept[new.tokens] = kept[classes] = kept[: END_ID + 2] = True
    vocabulary = [word for word, stays in zip(new.vocabulary, kept, strict=True) if stays]
    return Sentences(vocabulary, (np.cumsum(kept) - 1).astype(np.int32)[new.tokens])


@kernel
def _match(
    graph: Arrays, labels: np.ndarray, owner: int, lengths: np.ndarray, owners: np.ndarray
) -> None:
    """Note where the acceptor takes more words than any before it did."""
    for start in range(len(labels)):
        state = 0
        for end in range(start, len(labels)):
            low, high = graph.offsets[state], graph.offsets[state + 1]
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (
                    (middle, high) if graph.arcs[middle, 2] <= labels[end] else (low, middle)
                )
            if graph.arcs[low, 2] != labels[end]:
                break
            state = graph.arcs[low, 1]
            if graph.arcs[graph.offsets[state], 2] == FINAL and end + 1 - start > lengths[start]:
                lengths[start], owners[start] = end + 1 - start, owner


@kernel
def _drop_overlaps(lengths: np.ndarray) -> None:
    """Words inside an entry get -1."""
    for start in range(len(lengths)):
        for inner in range(start + 1, start + lengths[start]):
            lengths[inner] = -1

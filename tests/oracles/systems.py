"""Small languages, random trees, and the paths through their HMMs, one step at a time."""

import math
from itertools import product

import numpy as np

from asrkit.hmm.topology import HmmState, standard_topologies
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import PhoneSet
from asrkit.lang.pronunciations import Pronunciation
from asrkit.tree.tree import LEAF, Tree

CONTEXTS = [(width, centre) for width in range(1, 6) for centre in range(width)]

# Words of one phone, homophones, a prefix, two pronunciations, and a word that is silence.
ENTRIES = [
    ("a", "x", 0.7),
    ("a", "y", 0.3),
    ("eh", "x", 1.0),
    ("to", "z x", 1.0),
    ("two", "z x", 0.6),
    ("two", "z y", 0.4),
    ("tool", "z x y", 1.0),
    ("<pause>", "sil", 1.0),
]

# An entry with no loop, a skip, an early exit, and two states of one pdf class.
IRREGULAR = (
    HmmState(0, ((1, 0.6), (2, 0.4))),
    HmmState(1, ((1, 0.5), (2, 0.3), (3, 0.2))),
    HmmState(1, ((3, 0.3), (2, 0.7))),
)
# Several states to begin in, of which one is not among the first.
BRANCHING = (
    HmmState(0, ((0, 0.5), (1, 0.2), (3, 0.3)), 0.7),
    HmmState(1, ((1, 0.4), (4, 0.6))),
    HmmState(1, ((2, 0.3), (3, 0.3), (4, 0.4)), 0.3),
    HmmState(2, ((1, 0.5), (4, 0.5))),
)


def small_language(entries=ENTRIES, silence_probability=0.3):
    lexicon = Lexicon(Pronunciation(w, tuple(phones.split()), p) for w, phones, p in entries)
    return Language(lexicon, PhoneSet.with_positions(lexicon.phones, ["sil"]), silence_probability)


def word_ids(language, text):
    return np.array([language.lexicon.words.index(word) + 1 for word in text.split()], np.int64)


def topologies_of(phones, shape):
    """`shape` is (speech states, silence states), "irregular" or "branching"."""
    if isinstance(shape, str):
        return [(), *[{"irregular": IRREGULAR, "branching": BRANCHING}[shape]] * len(phones.phones)]
    return standard_topologies(phones, *shape)


def random_tree(random, phones, topologies, width, centre, depth=4):
    """A root for each phone name, with random questions on random columns below it."""
    questions = random.random((12, phones.size)) < 0.5
    nodes = [None] * len(phones.names)
    leaves = []

    def grow(node, levels):
        if levels == 0:
            nodes[node] = [LEAF, len(leaves), 0, 0]
            leaves.append(node)
            return
        yes, no = len(nodes), len(nodes) + 1
        nodes.extend([None, None])
        nodes[node] = [random.integers(width + 1), random.integers(len(questions)), yes, no]
        grow(yes, levels - 1)
        grow(no, levels - 1)

    for root in range(len(phones.names)):
        grow(root, depth)
    roots = np.full((phones.size, max(map(len, topologies))), -1)
    for phone, topology in enumerate(topologies):
        for state in topology:
            roots[phone, state.pdf_class] = phones.families[phone]
    return Tree(width, centre, roots, np.array(nodes), questions)


def random_transitions(random, phones, width=3, centre=1, shape=(2, 3)):
    """Every id has a probability of its own, so that a wrong id gives a wrong score."""
    topologies = topologies_of(phones, shape)
    model = TransitionModel(topologies, random_tree(random, phones, topologies, width, centre))
    return model.updated(random.integers(10, 50, model.num_ids + 1).astype(float))


def walk_tree(tree, window, pdf_class):
    event, node = [*window, pdf_class], tree.roots[window[tree.centre], pdf_class]
    while tree.nodes[node, 0] != LEAF:
        column, question, yes, no = tree.nodes[node]
        node = yes if tree.questions[question, event[column]] else no
    return int(tree.nodes[node, 1])


def windows_of(phones, width, centre):
    padded = [0] * centre + list(phones) + [0] * (width - 1 - centre)
    return [padded[start : start + width] for start in range(len(phones))]


def spoken_forms(language, words):
    """Yield (phone ids, log probability) for each choice of pronunciations and pauses."""
    lexicon, chance = language.lexicon, language.silence_probability
    pause = [([], 1 - chance), ([language.phones.optional_silence], chance)]
    slots = [pause]
    for word in words:
        entries = [e for e in lexicon.pronunciations if e.word == lexicon.words[word - 1]]
        slots += [[(language.phones.encode(e.phones), e.probability) for e in entries], pause]
    for choice in product(*slots):
        phones = tuple(phone for part, _ in choice for phone in part)
        yield phones, sum(math.log(probability) for _, probability in choice)


class Hmms:
    """A *visit* is (the phone's position, HMM state, next state, number of loops)."""

    def __init__(self, transitions):
        self.model = transitions
        keys = transitions.phones, transitions.hmm_states, transitions.pdfs
        rows = np.column_stack([*keys, transitions.destinations]).tolist()
        self.ids = {tuple(row): index for index, row in enumerate(rows)}

    def _choices(self, phones, position, state):
        """The states that may follow, and whether this one may loop."""
        targets = [target for target, _ in self.model.topologies[phones[position]][state][1]]
        return [target for target in targets if target != state], state in targets

    def _after(self, phones, position, target):
        leaves = target == len(self.model.topologies[phones[position]])
        return (position + 1, None) if leaves else (position, target)

    def _entries(self, phone):
        states = enumerate(self.model.topologies[phone])
        return {n: state.entry_probability for n, state in states if state.entry_probability} or {
            0: 1
        }

    def all_visits(self, phones, frames, position=0, state=None):
        """Yield every sequence of visits of at most that many frames."""
        if position == len(phones):
            yield ()
        elif state is None:
            for entry in self._entries(phones[position]):
                yield from self.all_visits(phones, frames, position, entry)
        elif frames >= len(phones) - position:
            targets, may_loop = self._choices(phones, position, state)
            for target, loops in product(targets, range(frames if may_loop else 1)):
                following = self._after(phones, position, target)
                for rest in self.all_visits(phones, frames - 1 - loops, *following):
                    yield (position, state, target, loops), *rest

    def random_visits(self, random, phones):
        visits, position, state = [], 0, None
        while position < len(phones):
            if state is None:
                state = int(random.choice(list(self._entries(phones[position]))))
            targets, may_loop = self._choices(phones, position, state)
            target = int(random.choice(targets))
            visits.append((position, state, target, int(random.integers(3)) * may_loop))
            position, state = self._after(phones, position, target)
        return visits

    def _steps(self, phones, visits):
        """Yield (the id that leaves, the id that loops or None, the number of loops)."""
        tree = self.model.tree
        windows = windows_of(phones, tree.width, tree.centre)
        for position, state, target, loops in visits:
            phone = phones[position]
            pdf = walk_tree(tree, windows[position], self.model.topologies[phone][state].pdf_class)
            loop = self.ids.get((phone, state, pdf, state))
            yield self.ids[phone, state, pdf, target], loop, loops

    def alignment(self, phones, visits):
        steps = self._steps(phones, visits)
        return tuple(each for leave, loop, loops in steps for each in [leave] + [loop] * loops)

    def score(self, phones, visits, loop_scale):
        total, logs = 0.0, self.model.log_probabilities
        firsts = {position: state for position, state, _, _ in reversed(visits)}
        total += sum(math.log(self._entries(phones[p])[state]) for p, state in firsts.items())
        for leave, loop, loops in self._steps(phones, visits):
            staying = logs[loop] * loops if loop else 0.0
            leaving = math.log(1 - math.exp(logs[loop])) if loop else 0.0
            total += logs[leave] - leaving + loop_scale * (staying + leaving)
        return total

"""The importer for the speaker-independent part of Resource Management (LDC93S3A).

rm1/ind_trn/adg0_4/sr009.sph            a speaker, their dialect, and the sentence that they read
rm1/ind/dev_aug/...                     more speakers to train on, but for those of the tests
rm1/doc/tests/1_mar87/1_indtst.ndx      the files of a test set
rm1/doc/al_sents.snr                    WORDS (SR009), a line for each sentence
rm1/doc/wp_gram.txt, pcdsril.txt        the word-pair grammar, and pronunciations

Price et al. (1988), "The DARPA 1000-word resource management database for continuous speech
recognition".
"""

import logging
import math
import re
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from asrkit.data.forms.listing import BadEntry, Entry, Fault, Listing
from asrkit.data.licensed.discs import Discs, listed_lines, read_labelled
from asrkit.data.listed import ListedCorpus, Made
from asrkit.errors import require
from asrkit.io.text import read_lines
from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.ngram import NgramModel, Ngrams

logger = logging.getLogger(__name__)

_TESTS = {"mar87": 1, "oct87": 2, "feb89": 4, "oct89": 5, "feb91": 6, "sep92": 7}
_TRAINING_FOLDERS = ("/ind_trn", "/ind/dev_aug")
# Not the SA and SB sentences, which everyone reads, nor the single words of a later disc.
_TRAINING_FILE = r"s[rt]\d+\.(sph|wav)"
_ADVICE = "Give the folder that holds Resource Management's rm1_audio1 and rm1_audio2."
_EDGE = "SENTENCE-END"  # what follows it may begin a sentence
_STRESS = re.compile(r"\+\d")
# The phones are TIMIT's. These merges give the set that Kaldi's published results use.
_RARE_PHONES = {"zh": "sh", "eng": "ng", "hv": "hh", "em": "m", "axr": "er", "q": ""}
_UNRELEASED = {"bcl": "b", "dcl": "dd", "gcl": "g", "kcl": "kd", "pcl": "pd", "tcl": "td"}


def list_rm(root: Path) -> ListedCorpus:
    """The set train, the six test sets, and all of those together as the set test."""
    discs = Discs(root, _ADVICE)
    prompts = discs.needed("al_sents.snr")
    sentences = read_labelled(prompts)

    def listing_of(paths: list[Path], suffix: str) -> Listing:
        listing = Listing("Resource Management", root)
        for path in paths:
            speaker, sentence = _speaker(path) + suffix, path.stem.lower()
            utterance = f"{speaker}_{sentence}"
            if sentence in sentences:
                text = spelling(sentences[sentence])
                listing.entries.append(Entry(utterance, str(path), path, text, speaker))
            else:
                cause = f"{prompts}: no line ends in ({sentence.upper()}). Copy the file again."
                listing.leave_out(utterance, BadEntry(Fault.NO_TEXT, cause), None, speaker)
        listing.settle(needs_text=True)
        return listing

    training, sets = _training_files(discs), {}
    for name, number in _TESTS.items():
        if index := discs.first(f"{number}_{name}/{number}_indtst.ndx"):
            # Speakers are kept apart by set, so that the union adapts as each set does alone.
            sets[name] = listing_of(paths := _indexed_files(discs, index), f"_{name}")
            # The tests of 1987 were drawn from dev_aug, which became training speech afterwards.
            tested = set(map(_speaker, paths))
            training = [path for path in training if _speaker(path) not in tested]
        else:
            logger.warning("%s: there is no %d_indtst.ndx, so no set %s.", root, number, name)
    sets = {"train": listing_of(training, ""), **sets}
    if len(sets) > len(_TESTS):
        sets["test"] = Listing.union([sets[name] for name in _TESTS])
    converters = {
        "lexicon": ("pcdsril.txt", write_lexicon),
        "lm": ("wp_gram.txt", write_word_pairs),
    }
    made = {
        key: Made(partial(convert, source), (source,))
        for key, (name, convert) in converters.items()
        if (source := discs.first(name))
    }
    return ListedCorpus(sets, made)


def _speaker(path: Path) -> str:
    return path.parent.name.lower().split("_")[0]


def _training_files(discs: Discs) -> list[Path]:
    paths: dict[Path, Path] = {}  # one for each stem, as converted copies may lie beside the audio
    for path in discs.named(_TRAINING_FILE):
        if path.parent.parent.as_posix().lower().endswith(_TRAINING_FOLDERS):
            paths.setdefault(path.with_suffix(""), path)
    require(paths, f"{discs.root}: there is no audio in a folder ind_trn. {_ADVICE}")
    return list(paths.values())


def _indexed_files(discs: Discs, index: Path) -> list[Path]:
    """Editions differ in their audio's suffix. Missing audio is given where it was expected."""
    names = (line.lstrip("/") for _, line in listed_lines(index))
    stems = {name: name.removesuffix(PurePosixPath(name).suffix) for name in names}
    return [
        discs.first(f"{stem}.sph", f"{stem}.wav") or discs.root / name
        for name, stem in stems.items()
    ]


def spelling(text: str) -> str:
    """The corpus's files write an apostrophe as a plus."""
    return text.upper().replace("+", "'")


def write_lexicon(source: Path, target: Path) -> None:
    """Entries are the lines that begin with a small letter: a word, then its phones."""
    entries = []
    for number, line in read_lines(source):
        if line[0].islower():
            word, *labels = line.split()
            phones = _merged([_STRESS.sub("", label) for label in labels])
            require(
                phones, f'{source}, line {number}: "{word}" has no phones. Copy the file again.'
            )
            entries.append(f"{spelling(word)} {' '.join(phones)}\n")
    require(entries, f"{source}: no line is a word in lower case with its phones. Copy it again.")
    target.write_text("".join(entries), "utf-8")


def _merged(labels: list[str]) -> list[str]:
    """A closure is part of the stop that follows it, and without one is a stop of its own."""
    phones: list[str] = []
    for before, label, after in zip(["", *labels], labels, [*labels[1:], ""], strict=False):
        if label in _UNRELEASED:
            phones.append("" if after == label[0] else _UNRELEASED[label])
        elif (before, label) == ("t", "s"):
            phones[-1] = "ts"
        else:
            phones.append(_RARE_PHONES.get(label, label))
    return [phone for phone in phones if phone]


def write_word_pairs(source: Path, target: Path) -> None:
    """A bigram that never backs off, in which a word's successors are equally likely."""
    successors = _read_word_pairs(source)
    words = sorted(set(successors).union(*successors.values()) - {_EDGE})
    vocabulary = [SENTENCE_START, SENTENCE_END, *words]
    ids = {word: index for index, word in enumerate(vocabulary)}
    firsts, seconds = ids | {_EDGE: ids[SENTENCE_START]}, ids | {_EDGE: ids[SENTENCE_END]}
    pairs = [(firsts[word], seconds[each]) for word in successors for each in successors[word]]
    bigrams = np.array(pairs, np.int32)
    counts = np.bincount(bigrams[:, 0])[bigrams[:, 0]]
    size = len(vocabulary)
    uniform = np.full(size, -math.log(size - 1), np.float32)
    uniform[ids[SENTENCE_START]] = -np.inf
    never = np.full(size, -np.inf, np.float32)
    orders = (
        Ngrams(np.arange(size, dtype=np.int32)[:, None], uniform, never),
        Ngrams(bigrams, -np.log(counts, dtype=np.float32), np.zeros(len(pairs), np.float32)),
    )
    write_arpa(NgramModel(vocabulary, orders), target)


def _read_word_pairs(path: Path) -> dict[str, list[str]]:
    """After a comment, each `>WORD` is followed by the words that may come next, one on a line."""
    successors: dict[str, set[str]] = {}
    following: set[str] | None = None
    for number, line in read_lines(path):
        words = spelling(line.removeprefix(">")).split()
        if line.startswith(">") or following is not None:
            require(
                len(words) == 1,
                f'{path}, line {number}: expected one word, but found "{line[:80]}". '
                "Copy the file again.",
            )
        if line.startswith(">"):
            following = successors.setdefault(words[0], set())
        elif following is not None:
            following.add(words[0])
    require(
        successors.get(_EDGE),
        f"{path}: no words follow >{_EDGE}, so no sentence can begin. Copy the file again.",
    )
    return {word: sorted(each) for word, each in sorted(successors.items())}

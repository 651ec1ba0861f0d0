"""Kaldi's dict directories, which people write, and the lang directories made from them."""

import logging
import statistics
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import AsrkitError, require
from asrkit.io.text import read_lines
from asrkit.kaldi.files import check_folder, find_file, needed_file
from asrkit.kaldi.lexicon_fst import Entries, UnusualLexiconError, read_lexicon_fst
from asrkit.kaldi.phones import is_marked, split_mark
from asrkit.kaldi.symbols import Symbols, is_label, read_symbols
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START, Lexicon
from asrkit.lang.pronunciations import Pronunciation

logger = logging.getLogger(__name__)

_LEXICONS = ("lexiconp.txt", "lexicon.txt", "lexiconp_silprob.txt")
_NOT_WORDS = ("<eps>", SENTENCE_START, SENTENCE_END)
_DICT_ADVICE = "Give a dict directory, such as data/local/dict."
_LANG_ADVICE = "Give a lang directory, such as data/lang."


class Lang(NamedTuple):
    """Phones are without their marks of position. A dict directory has no symbol tables."""

    folder: Path
    lexicon: Lexicon
    silences: tuple[str, ...]  # the first may stand between words
    silence_probability: float
    pauses: list[float] | None  # after each of `lexicon.pronunciations`, unless all are the above
    unknown_word: str | None
    phones: Symbols | None = None
    words: Symbols | None = None


def read_lang_or_dict(folder: Path) -> Lang:
    is_dict = find_file(folder, "silence_phones.txt") and not find_file(folder, "words.txt")
    return read_dict(folder) if is_dict else read_lang(folder)


def read_dict(folder: Path) -> Lang:
    check_folder(folder, "data/local/dict")
    path = needed_file(folder, *_LEXICONS, advice=_DICT_ADVICE)
    silences = _fields(needed_file(folder, "silence_phones.txt", advice=_DICT_ADVICE))
    optional, speech = (
        find_file(folder, f"{n}.txt") for n in ("optional_silence", "nonsilence_phones")
    )
    entries = read_dictionary(path)
    if speech is not None:
        _check_phones(entries, {*silences, *_fields(speech)}, path)
    ordered = _pause_first(_fields(optional) if optional else [], silences, folder)
    lang = _assemble(folder, Entries(entries), ordered)
    # A dict directory does not say which word stands for unknown ones.
    unknown = next(filter(None, map(lang.lexicon.find_word, ("<unk>", "<oov>"))), None)
    return lang._replace(unknown_word=lang.lexicon.words[unknown - 1] if unknown else None)


def read_lang(folder: Path) -> Lang:
    check_folder(folder, "data/lang")
    words, phones = (
        read_symbols(needed_file(folder, name, advice=_LANG_ADVICE))
        for name in ("words.txt", "phones.txt")
    )
    optional, silent = (
        _listed(folder, f"phones/{n}", phones) for n in ("optional_silence", "silence")
    )
    silences = _pause_first(optional, silent, folder)
    entries = _read_entries(folder, phones, words, silences[0])
    if all(is_marked(entry.phones) for entry in entries.pronunciations if _is_word(entry)):
        plain = {symbol: split_mark(symbol)[0] for symbol in phones.names.values()}
        unmarked = [
            entry._replace(phones=tuple(map(plain.__getitem__, entry.phones)))
            for entry in entries.pronunciations
        ]
        entries = entries._replace(pronunciations=unmarked)
        silences = tuple(dict.fromkeys(map(plain.__getitem__, silences)))
    lang = _assemble(folder, entries, silences)
    unknown = next(filter(lang.lexicon.find_word, _listed(folder, "oov", words)), None)
    return lang._replace(unknown_word=unknown, phones=phones, words=words)


def _is_word(entry: Pronunciation) -> bool:
    is_special = entry.word.lower() in _NOT_WORDS or entry.word.startswith("#nonterm")
    return bool(entry.phones) and not is_special


def _assemble(folder: Path, entries: Entries, silences: tuple[str, ...]) -> Lang:
    lexicon = Lexicon(entry for entry in entries.pronunciations if _is_word(entry))
    require(lexicon.words, f"{folder}: its lexicon has no words. Check how it was made.")
    chance, pauses = entries.silence_probability, None
    if entries.pauses is not None and any(abs(each - chance) > 1e-4 for each in entries.pauses):
        sounds = (entry[:2] for entry in entries.pronunciations)
        after = dict(zip(sounds, entries.pauses, strict=True))
        pauses = [after[entry[:2]] for entry in lexicon.pronunciations]
        # Words that are added later take this. L's own is for the start, and often nearly 1.
        chance = statistics.median_low(pauses)
    return Lang(folder, lexicon, silences, chance, pauses, None)


def _fields(path: Path) -> list[str]:
    return [field for _, line in read_lines(path) for field in line.split()]


def _listed(folder: Path, stem: str, symbols: Symbols) -> list[str]:
    """A list that Kaldi keeps as symbols, as ids, or as ids between colons. It may be absent."""
    path = find_file(folder, f"{stem}.txt", f"{stem}.int", f"{stem}.csl")
    if path is None:
        return []
    spelling = _Spelling(path, symbols)
    return [
        spelling.name(field, number)
        for number, line in read_lines(path)
        for field in (line.replace(":", " ") if spelling.is_numeric else line).split()
    ]


class _Spelling:
    """The symbols in a file, which has their ids instead unless it is a `.txt`."""

    def __init__(self, path: Path, symbols: Symbols) -> None:
        self.is_numeric = ".txt" not in path.suffixes
        self._path, self._symbols, self._known = path, symbols, symbols.ids

    def name(self, field: str, line: int) -> str:
        if self.is_numeric and is_label(field):
            return self._symbols.name(int(field), self._path)
        if self.is_numeric or field not in self._known:
            raise AsrkitError(
                f'{self._path}, line {line}: "{field}" is not in {self._symbols.path}. '
                "Make the lang directory again with prepare_lang.sh."
            )
        return field


def _pause_first(optional: list[str], silences: list[str], folder: Path) -> tuple[str, ...]:
    require(
        optional or silences,
        f"{folder}: it lists no silence phones, and asrkit needs one for pauses. Name it in "
        "silence_phones.txt of a dict directory, or phones/silence.txt of a lang directory.",
    )
    return tuple(dict.fromkeys(optional[:1] + silences))


def _check_phones(entries: list[Pronunciation], known: set[str], path: Path) -> None:
    for word, phones, _ in entries:
        if not known.issuperset(phones):
            phone = next(phone for phone in phones if phone not in known)
            lines = (
                n for n, line in read_lines(path) if line.startswith(word) and phone in line.split()
            )
            raise AsrkitError(
                f'{path}, line {next(lines, 1)}: "{word}" uses the phone "{phone}", which is in '
                "neither silence_phones.txt nor nonsilence_phones.txt. Add it to one of them."
            )


def _read_entries(folder: Path, phones: Symbols, words: Symbols, pause: str) -> Entries:
    """From L.fst if possible, since only that has the probabilities."""
    lists = "phones/align_lexicon.txt", "phones/align_lexicon.int"
    if fst := find_file(folder, "L.fst", "L_disambig.fst"):
        try:
            return read_lexicon_fst(fst, phones, words, pause)
        except UnusualLexiconError:
            problem = f"{fst}: it is not a plain list of words"
            require(find_file(folder, *lists), f"{problem}, and there is no {lists[0]}. Add that.")
            logger.warning("%s, so %s is used, which has no probabilities.", problem, lists[0])
    path = needed_file(folder, *lists, advice=f"It has no L.fst either. {_LANG_ADVICE}")
    return _read_align_lexicon(path, phones, words)


def _read_align_lexicon(path: Path, phones: Symbols, words: Symbols) -> Entries:
    """A line is `word word phone phone ...`."""
    word_spelling, phone_spelling, entries = _Spelling(path, words), _Spelling(path, phones), []
    for number, line in read_lines(path):
        fields = line.split()
        if len(fields) < 3:
            raise AsrkitError(
                f"{path}, line {number}: expected a word twice and then its phones. "
                "Make the lang directory again with prepare_lang.sh."
            )
        sounds = tuple(phone_spelling.name(field, number) for field in fields[2:])
        entries.append(Pronunciation(word_spelling.name(fields[0], number), sounds))
    return Entries(entries)

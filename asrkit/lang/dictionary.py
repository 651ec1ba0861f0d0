"""Reading pronunciation dictionaries as CMUdict, Sphinx and Kaldi write them.

A line is `word [probability] phone phone ...`.
"""

import re
import sys
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import AsrkitError, require, some_of
from asrkit.lang.dictionary_tables import plain_lines
from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START
from asrkit.lang.pronunciations import Pronunciation

_VARIANT = re.compile(r"(?<=.)\([0-9]+\)$")
# No phone set has names with a decimal point or a signed exponent, but X-SAMPA has plain digits.
_DECIMAL = re.compile(r"[-+]?(([0-9]+[.,][0-9]+|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+][0-9]+)")
_WHOLE_PROBABILITIES = ("0", "1")
# Kaldi and the Montreal Forced Aligner may put these after the probability. They are not used.
_SILENCE_COLUMNS = 3


class _Entry(NamedTuple):
    line: int
    word: str
    fields: tuple[str, ...]


def read_dictionary(
    path: Path | str, phones: Sequence[str] = (), silences: Sequence[str] = ()
) -> list[Pronunciation]:
    """Every entry in the file's order, without `(2)` marks, and except `<s>` and `</s>`.

    If a model's `phones` are given, the entries may use no others, but for `sil` and `spn`:
    those stand for the first of its `silences`, which is for pauses, and for its noise.
    """
    path = Path(path)
    entries = _read_entries(path)
    require(entries, f"{path} has no pronunciations. Each line should be: word phone phone ...")
    has_column = _has_probability_column(path, entries)
    pronunciations = [_pronunciation(path, entry, has_column) for entry in entries]
    if names := _silence_names(phones, silences):
        pronunciations = [
            each._replace(phones=tuple(map(names.get, each.phones, each.phones)))
            for each in pronunciations
        ]
    if phones:
        _check_phones(path, zip(entries, pronunciations, strict=True), set(phones))
    return pronunciations


def without_variant(word: str) -> str:
    """`read(2)` -> `read`"""
    return _VARIANT.sub("", word)


def _silence_names(phones: Sequence[str], silences: Sequence[str]) -> dict[str, str]:
    """The model's own names for the Montreal Forced Aligner's and Kaldi's silence and noise."""
    if not silences:
        return {}
    noise = next((each for each in silences if each.strip("+").lower() == "spn"), silences[-1])
    names = {"sil": silences[0], "SIL": silences[0], "spn": noise, "SPN": noise}
    return {name: own for name, own in names.items() if name not in phones}


def _check_phones(
    path: Path, entries: Iterable[tuple[_Entry, Pronunciation]], known: set[str]
) -> None:
    first_uses: dict[str, _Entry] = {}
    for entry, pronunciation in entries:
        for phone in pronunciation.phones:
            if phone not in known:
                first_uses.setdefault(phone, entry)
    if first_uses:
        (phone, entry), *rest = first_uses.items()
        others = some_of((f'"{name}" (line {use.line})' for name, use in rest), 10)
        raise AsrkitError(
            f'{path}, line {entry.line}: "{entry.word}" uses the phone "{phone}", which the model '
            f"does not have. {others and f'Nor does it have {others}. '}"
            "Its phones are listed by: asrkit info MODEL"
        )


def _read_entries(path: Path) -> list[_Entry]:
    entries = []
    for number, line in plain_lines(path):
        word, *fields = line.split()
        word = without_variant(word)
        if word.startswith(";;") or word.lower() in (SENTENCE_START, SENTENCE_END):
            continue
        if "#" in line or ";;;" in line:
            fields = list(takewhile(lambda field: not field.startswith(("#", ";;;")), fields))
        entries.append(_Entry(number, word, tuple(map(sys.intern, fields))))
    return _without_comment_lines(entries)


def _without_comment_lines(entries: list[_Entry]) -> list[_Entry]:
    """`#0` and `#HASH-MARK` are words. A bare `#` is one only if known phones follow it."""
    if all(entry.word.strip("#") for entry in entries):
        return entries
    known = {field for entry in entries if entry.word.strip("#") for field in entry.fields}

    def is_pronounced(entry: _Entry) -> bool:
        phones = [field for field in entry.fields if not _DECIMAL.fullmatch(field)]
        return bool(phones) and known.issuperset(phones)

    return [entry for entry in entries if entry.word.strip("#") or is_pronounced(entry)]


def _has_probability_column(path: Path, entries: list[_Entry]) -> bool:
    """Whether a plain 0 or 1 after a word is its probability, as opposed to its first phone."""
    entries = [entry for entry in entries if entry.fields]
    whole = [entry for entry in entries if entry.fields[0] in _WHOLE_PROBABILITIES]
    if not whole:
        return False
    decimals = sum(1 for entry in entries if _DECIMAL.fullmatch(entry.fields[0]))
    all_numbers = len(whole) + decimals == len(entries)
    if decimals and all_numbers:
        return True
    # A lone field can only be a phone, and so can any after the first.
    phones = {field for entry in entries for field in entry.fields[1:] or entry.fields}
    if not decimals:
        return all_numbers and "1" not in phones and all(each.fields[0] == "1" for each in whole)
    for line, word, (first, *_) in whole:
        require(
            first in phones,
            f'{path}, line {line}: the {first} after "{word}" may be a probability or a phone, as '
            f"only some lines have probabilities. Write {first}.0 if it is one, or 1.0 {first} "
            "if it is a phone.",
        )
    return False


def _pronunciation(path: Path, entry: _Entry, has_column: bool) -> Pronunciation:
    line, word, phones = entry
    probability = 1.0
    if phones and (has_column or _DECIMAL.fullmatch(phones[0])):
        probability = float(phones[0].replace(",", "."))
        require(
            0 < probability <= 1,
            f'{path}, line {line}: "{word}" has the probability {phones[0]}, '
            "which must be above 0 and at most 1.",
        )
        phones = _without_silence_columns(phones[1:])
    if not phones:
        raise AsrkitError(
            f'{path}, line {line}: "{word}" has no phones. '
            "Write them after it, with spaces between, or remove the line."
        )
    return Pronunciation(word, phones, probability)


def _without_silence_columns(fields: tuple[str, ...]) -> tuple[str, ...]:
    columns = [field for field in fields[:_SILENCE_COLUMNS] if not field.isdigit()]
    if columns and all(map(_DECIMAL.fullmatch, columns)):
        return fields[_SILENCE_COLUMNS:]
    return fields

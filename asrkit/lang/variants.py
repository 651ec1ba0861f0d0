"""Phones that differ only in stress or tone, such as AH0 and AH1."""

import re
import unicodedata

import numpy as np

from asrkit.lang.phones import PhoneSet

# Digits at the end; the IPA's stress marks, tone letters and steps; and its accents for tone.
_MARK = re.compile(
    "_?[0-9\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+$|[\u02c8\u02cc\u02e5-\u02e9\ua71b\ua71c]"
    "|[\u0300-\u0302\u0304\u030b\u030c\u030f\u1dc4-\u1dc9]"
)


def split_variant(name: str) -> tuple[str, str]:
    """`AH1` -> (`AH`, `1`). A name that is all mark, such as SAMPA's `9`, stays whole."""
    letters = unicodedata.normalize("NFD", name)
    base = unicodedata.normalize("NFC", _MARK.sub("", letters))
    return (base, "".join(_MARK.findall(letters)).lstrip("_")) if base else (name, "")


def bases_and_marks(phones: PhoneSet, share_variants: bool) -> list[tuple[str, str]]:
    """For each of `phones.names`. Silences have no variants, nor are they the base of any."""
    parts = [split_variant(name) if share_variants else (name, "") for name in phones.names]
    return [
        (name, "") if name in phones.silences or base in phones.silences else (base, mark)
        for name, (base, mark) in zip(phones.names, parts, strict=True)
    ]


def phone_families(phones: PhoneSet, share_variants: bool) -> np.ndarray:
    """As `phones.families`, but with one number for all the variants of a phone."""
    numbers: dict[str, int] = {}
    parts = bases_and_marks(phones, share_variants)
    families = [numbers.setdefault(base, len(numbers)) for base, _ in parts]
    return np.array([*families, -1])[phones.families]


def mark_sets(phones: PhoneSet, share_variants: bool) -> np.ndarray:
    """bool [sets, phone ids]: the phones with each mark, and those with any."""
    marks = np.array([mark for _, mark in bases_and_marks(phones, share_variants)] + [""])
    marks = marks[phones.families]
    sets = [marks == mark for mark in np.unique(marks) if mark]
    return np.array([*sets, marks != ""] if sets else [], bool).reshape(-1, phones.size)

"""The ways to read out numbers, dates, times, money and signs, in the languages of Unicode's CLDR.

It offers more readings than are right, the likeliest first, since the audio chooses among them.
"""

import datetime
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import chain
from typing import Any

MOST_READINGS = 24
_LONGEST = 40  # characters
_MONEY = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "₽": "RUB", "₩": "KRW"}
_UNITS = {"%": "concentr-percent", "‰": "concentr-permille", "°": "angle-degree"}
_ENGLISH = {"+": ["plus"], "=": ["equals"], "@": ["at"], "§": ["section"], "-": ["", "to"]}
_ENGLISH |= {"/": ["", "slash", "over"], ":": ["", "to"], ".": ["point", "dot"]}
_FRACTIONS = {"2": "half", "4": "quarter"}
_ALIASES = {"cmn": "zh", "nb": "no"}  # of eSpeak NG's names
_SIGNS = "".join([*_MONEY, *_UNITS, "&+=@§"])
_NUMERAL = re.compile(rf"[\d{_SIGNS}]")
_PIECE = re.compile(r"\d+(?:[.,]\d+)*|[^\W\d_]+(?:'[^\W\d_]+)*|\S")
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)|(\d\d?)[-./](\d\d?)[-./](\d{4}|\d\d)")
_TIME = re.compile(r"(\d\d?):(\d\d)([ap]\.?m)?")
_ORDINAL = re.compile(r"(\d+)(?:st|nd|rd|th|[ºª]|e|er|re|ème)")
_PRICE = re.compile(rf"([{''.join(_MONEY)}])(\d[\d.,]*)\s?(\D*)|(\d[\d.,]*)([{''.join(_MONEY)}])")
_COMMON_NUMBERS, _LEAST_KNOWN = (*range(1, 13), 20, 100), 7


def is_numeral(word: str) -> bool:
    """Whether it has a digit, or a sign that is read out."""
    return bool(_NUMERAL.search(word))


def readings(word: str, language: str) -> list[list[str]]:
    """The words of each way to say it. There is none in a language that CLDR lacks."""
    if len(word) > _LONGEST or (code := _code(language)) is None:
        return []
    found = _Reader(code).token(word.lower().replace("\u2013", "-").replace("\u2212", "-"))
    spoken = (tuple(re.findall(r"[^\s.,-]+", text.lower())) for text in found)
    return [list(words) for words in dict.fromkeys(spoken) if words][:MOST_READINGS]


def has_number_words(language: str) -> bool:
    return _code(language) is not None


def are_alike(first: str, second: str) -> bool:
    """Whether two languages count in much the same words, or one of them is not known."""
    if not (own := _code(first)) or not (other := _code(second)):
        return True
    return len(_common_words(own) & _common_words(other)) >= _LEAST_KNOWN


def likely_language(has_word: Callable[[str], object]) -> str | None:
    """The language whose small numbers a vocabulary has most of, if it has enough."""

    def count(code: str) -> int:
        return sum(map(bool, map(has_word, _common_words(code))))

    if count("en") == len(_COMMON_NUMBERS):  # which spares reading the other languages' rules
        return "en"
    best = max(["en", *_languages()], key=count)
    return best if count(best) >= _LEAST_KNOWN else None


@cache
def _languages() -> list[str]:
    from unicode_rbnf import RbnfEngine

    return RbnfEngine.get_supported_languages()


def _code(language: str) -> str | None:
    base, _, region = language.replace("-", "_").partition("_")
    base = _ALIASES.get(base.lower(), base.lower())
    return next((x for x in (f"{base}_{region.upper()}", base) if x in _languages()), None)


@cache
def _engine(code: str) -> Any:
    from unicode_rbnf import RbnfEngine

    return RbnfEngine.for_language(code)


@cache
def _common_words(code: str) -> set[str]:
    return {word for number in _COMMON_NUMBERS for word in _spelled(code, number, "CARDINAL")[:1]}


def _spelled(code: str, number: int | str, purpose: str) -> list[str]:
    """In every gender and case, the usual one first."""
    from unicode_rbnf import FormatPurpose
    from unicode_rbnf.engine import RbnfError

    with suppress(RbnfError, ValueError, ArithmeticError, RecursionError):
        found = _engine(code).format_number(number, FormatPurpose[purpose])
        return list(dict.fromkeys([found.text, *found.text_by_ruleset.values()]))
    return []


def _joined(*parts: list[str]) -> list[str]:
    """One choice from each part. Those whose places add up to least come first."""
    found = [(0, "")]
    for part in parts:
        longer = ((rank + n, f"{text} {x}") for rank, text in found for n, x in enumerate(part))
        found = sorted(longer, key=lambda each: each[0])[:MOST_READINGS]
    return [text for _, text in found]


def _in_turn(lists: Iterable[list[str]]) -> list[str]:
    """The first of each list, then the second of each, and so on."""
    return [text for _, text in sorted(chain(*map(enumerate, lists)), key=lambda each: each[0])]


class _Reader:
    def __init__(self, code: str) -> None:
        self._code, self._is_english = code, code.startswith("en")

    def token(self, text: str) -> list[str]:
        if text.isdecimal():
            return self._day(text)
        if match := _ORDINAL.fullmatch(text):
            return self._ordinals(match[1]) or self._pieces(text)
        if self._is_english and (match := re.fullmatch(r"(\d+)'?s", text)):
            return [re.sub("y$", "ie", each) + "s" for each in self._whole(match[1])]
        if match := _PRICE.fullmatch(text):
            return self._price(match[1] or match[5], match[2] or match[4], match[3] or "")
        special: Iterable[list[str]] = ()
        if match := _DATE.fullmatch(text):
            special = self._dates(match)
        elif match := _TIME.fullmatch(text):
            special = [self._time(*match.groups(""))]
        elif self._is_english and (match := re.fullmatch(r"(\d\d?)/(\d\d?)", text)):
            special = [self._fraction(*match.groups())]
        elif text.startswith("-"):
            minus = [each.rpartition(" ")[0] for each in self._cardinals(-1)[:1]]
            return _joined([*minus, ""], self._pieces(text[1:]))
        return _in_turn([*special, self._pieces(text)])

    def _pieces(self, text: str) -> list[str]:
        return _joined(*map(self._piece, _PIECE.findall(text)))

    def _piece(self, text: str) -> list[str]:
        if text[0].isdecimal():
            return self._number(text)
        if text[0].isalpha():
            return [text]
        return self._sign(text) or [""]

    def _sign(self, sign: str) -> list[str]:
        from babel import UnknownLocaleError, lists, numbers, units

        with suppress(UnknownLocaleError):
            if sign == "&":
                return [lists.format_list(["", ""], locale=self._code)]
            if sign in _UNITS:
                names = (
                    units.format_unit(n, _UNITS[sign], "long", None, self._code) for n in (5, 1, 2)
                )
                return list(dict.fromkeys(re.sub(r"[\d%‰°]", "", each) for each in names))
            if sign in _MONEY:  # of "US dollars", people say one word
                names = (numbers.get_currency_name(_MONEY[sign], n, self._code) for n in (5, 1))
                words = (re.findall(r"[^\s-]{3,}", name) for name in names)
                return _in_turn(each[:: -1 if self._is_english else 1] for each in words)
        return _ENGLISH.get(sign, []) if self._is_english else []

    def _number(self, text: str) -> list[str]:
        """A comma and a point may each mark thousands or decimals."""
        if text.isdecimal():
            return self._whole(text)
        found = []
        for group, point in (",", "."), (".", ","):
            pattern = rf"(\d{{1,3}}(?:[{group}]\d{{3}})+|\d+)(?:[{point}](\d+))?"
            if match := re.fullmatch(pattern, text):
                whole = self._cardinals(int(match[1].replace(group, "")))
                found.append(self._decimal(whole, match[2]) if match[2] else whole)
        found.sort(key=lambda each: len(each[0]) if each else 0)
        return _in_turn(found) or _joined(*map(self._piece, re.split("([.,])", text)))

    def _decimal(self, whole: list[str], decimals: str) -> list[str]:
        point = [" ".join(each.split()[1:-1]) for each in self._cardinals("2.5")[:1]]
        whole = [*whole, ""] if whole[:1] == self._cardinals(0)[:1] else whole
        return _joined(whole, [*point, ""], [*self._digits(decimals), *self._whole(decimals)])

    def _whole(self, text: str) -> list[str]:
        number, digits = int(text), self._digits(text)
        if len(text) > 1 and not int(text[0]):
            return [*digits, *self._cardinals(number)]
        years = _spelled(self._code, number, "YEAR") if 1000 < number < 2100 else []
        if self._is_english and len(text) in (3, 4) and number % 100:  # "four fifteen"
            years += _joined(self._cardinals(number // 100), self._whole(text[-2:])[:2])
        return _in_turn([self._cardinals(number), years, digits * (number > 9)])

    def _day(self, text: str) -> list[str]:
        """A small number may be a day's, or a king's."""
        return _in_turn([self._whole(text), self._ordinals(text) if 0 < int(text) < 32 else []])

    def _cardinals(self, number: int | str) -> list[str]:
        found = _spelled(self._code, number, "CARDINAL")
        if self._is_english and found:
            with_and = re.sub(r"(hundred|thousand) (?!\w+ hundred)", r"\1 and ", found[0])
            found += [with_and, "oh"][: 1 + (number == 0)]
            found += [re.sub("^one (?=hundred|thousand|million)", "a ", each) for each in found]
        return list(dict.fromkeys(found))

    def _ordinals(self, text: str) -> list[str]:
        found = _spelled(self._code, int(text), "ORDINAL")
        return _joined(["", "the"], found, ["", "of"]) if self._is_english else found

    def _digits(self, text: str) -> list[str]:
        names = [self._cardinals(int(each)) or [""] for each in text]
        return list(
            dict.fromkeys(" ".join(x[end * self._is_english] for x in names) for end in (0, -1))
        )

    def _price(self, sign: str, amount: str, scale: str) -> list[str]:
        unit = [*self._sign(sign), ""]
        if scale or not (match := re.fullmatch(r"(.+)[.,](\d\d)", amount)):
            return _joined(self._number(amount), [scale], unit)
        whole, cents = self._number(match[1]), self._cardinals(int(match[2]))
        if not int(match[2]):
            return _joined(whole, unit)
        small = ["pence" if sign == "£" else "cents", ""] if self._is_english else [""]
        both = _joined(whole, unit[:2], [*self._sign("&"), ""], cents, small)
        alone = [] if int(re.sub(r"\D", "", match[1])) else _joined(cents, small)
        return _in_turn([alone, both, _joined(whole, cents), _joined(self._number(amount), unit)])

    def _time(self, hours: str, minutes: str, half: str) -> list[str]:
        after = self._whole(minutes) if int(minutes) else ["", *["o'clock"] * self._is_english]
        between = [""] if self._is_english or not int(minutes) else ["", *self._sign("&")]
        letters = [" ".join(half.replace(".", ""))]
        return _joined(self._cardinals(int(hours)), between, after[:3], letters)

    def _fraction(self, above: str, below: str) -> list[str]:
        names = (
            [_FRACTIONS[below]] if below in _FRACTIONS else _spelled("en", int(below), "ORDINAL")
        )
        count = ["one", "a"] if int(above) == 1 else self._cardinals(int(above))
        return _joined(["", "and"], count, [name + "s" * (int(above) != 1) for name in names])

    def _dates(self, match: re.Match[str]) -> Iterator[list[str]]:
        """With the day first and the month first, if both are dates."""
        from babel import UnknownLocaleError, dates

        year = match[1] or match[6]
        orders = [(match[2], match[3])] if match[1] else [match.group(4, 5), match.group(5, 4)]
        for month, day in dict.fromkeys(orders):
            with suppress(ValueError, UnknownLocaleError):
                date = datetime.date(2000, int(month), int(day))
                for locale in ("en", "en_GB") if self._is_english else [self._code]:
                    pieces = _PIECE.findall(dates.format_date(date, "long", locale))
                    parts = [self._whole(year)[:3] if x == "2000" else [x] for x in pieces]
                    if self._is_english:
                        parts[pieces.index(str(date.day))] = self._ordinals(day)[
                            :: 1 if locale == "en" else -1
                        ]
                        yield _joined(*parts)
                    else:
                        yield _joined(*(self._day(x[0]) if x[0].isdecimal() else x for x in parts))

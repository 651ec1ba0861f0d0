"""Checks of a corpus's transcripts against its audio, a lexicon and a language model."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

from asrkit.g2p.graphemes import graphemes
from asrkit.hmm.config import HmmConfig
from asrkit.io.text import matching_form
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.normalization import Normalizer, is_tag
from asrkit.recipe.validation.audio import Heard
from asrkit.recipe.validation.findings import Finding
from asrkit.training.plausibility import find_implausibility, is_too_long

_SLOW_FACTOR, _SLOW_SECONDS = 5, 10.0


class Said(NamedTuple):
    heard: Heard
    words: list[str]  # as training reads them, without tags such as [noise]
    phones: int  # the fewest that the words can have


def read_words(heard: list[Heard], lexicon: Lexicon | None) -> list[Said]:
    """Without a lexicon a word's phones are its letters, as they are in training."""
    normalize, fewest = Normalizer(lexicon), dict[str, int]()
    for word, phones, _ in lexicon.pronunciations if lexicon else ():
        fewest[word] = min(len(phones), fewest.get(word, len(phones)))
    said = []
    for each in heard:
        words = [word for word in normalize(each.cut.supervisions[0].text) if not is_tag(word)]
        for word in set(words).difference(fewest):
            letters = len(graphemes(word))
            fewest[word] = (2 * letters + 2) // 3 if lexicon else letters
        said.append(Said(each, words, sum(map(fewest.__getitem__, words))))
    return said


def check_lengths(said: list[Said]) -> Iterator[Finding]:
    usual = median([each.phones / each.heard.seconds for each in said if each.phones] or [0.0])
    states = HmmConfig().states
    for heard, words, phones in said:
        name, origin, seconds = heard.cut.id, heard.text_origin, heard.seconds
        if reason := find_implausibility(seconds, heard.frames, len(words), phones):
            is_long = is_too_long(seconds, phones)
            group = "Too few words for the audio" if is_long else "Too many words for the audio"
            yield Finding(True, group, f"{origin}: {reason}", utterance=name)
        elif states * phones > heard.frames:
            message = (
                f"{origin}: {phones} phones need {states * phones} frames, and it has "
                f"{heard.frames}. Check that its transcript is right, and its audio whole."
            )
            yield Finding(True, "Too many words for the audio", message, utterance=name)
        elif not heard.cut.supervisions[0].text:
            advice = "They are trained as silence. If anything is said, write it down."
            yield Finding(False, "Empty transcripts", origin, advice, name)
        elif seconds > _SLOW_SECONDS and 0 < _SLOW_FACTOR * phones / seconds < usual:
            message = f"{origin}: {seconds:.0f} s for so few words ({len(words)})"
            advice = "Check that these transcripts have all that is said."
            yield Finding(False, "Far slower than the rest", message, advice, name)


def check_lexicon(said: list[Said], lexicon: Lexicon | None) -> Iterator[Finding]:
    counts = _Counts(said)
    if lexicon is None:
        advice = "Write them out as they were said, or each digit is trained as one sound."
        for word in counts.words:
            if any(map(str.isdigit, word)):
                yield Finding(False, "Numbers in digits", counts.describe(word), advice)
        return
    missing = [word for word in counts.words if not lexicon.find_word(word)]
    advice = (
        f"They are {counts.share(missing):.1%} of the running words. Correct any that are misspelt "
        "and add the rest, or let asrkit train predict their pronunciations."
    )
    for word in missing:
        yield Finding(False, "Words that the lexicon lacks", counts.describe(word), advice)
    spoken = [entry for entry in lexicon.pronunciations if not is_tag(entry.word)]
    heard = {phone for word, phones, _ in spoken if word in counts.words for phone in phones}
    examples = {phone: word for word, phones, _ in reversed(spoken) for phone in phones}
    advice = "No speech trains them. Check the lexicon for typing errors, or record such words."
    for phone in sorted(set(examples) - heard) if heard else ():
        message = f'{phone}, as in "{examples[phone]}"'
        yield Finding(False, "Phones that no word of the corpus has", message, advice)


def check_lm(
    said: list[Said], lexicon: Lexicon | None, vocabulary: list[str], path: Path
) -> Iterator[Finding]:
    counts, known = _Counts(said), set(map(matching_form, vocabulary))
    missing = [word for word in counts.words if matching_form(word) not in known]
    advice = (
        f"They are {counts.share(missing):.1%} of the running words, and cannot be recognised. "
        "Make a model that has them with asrkit lm."
    )
    for word in missing:
        yield Finding(False, "Words that the language model lacks", counts.describe(word), advice)
    advice = "Add them to the lexicon, or let asrkit train predict their pronunciations."
    for word in vocabulary if lexicon else ():
        if lexicon and not (is_tag(word) or lexicon.find_word(word)):
            group = "Words of the language model that the lexicon lacks"
            yield Finding(False, group, f'{path}: "{word}"', advice)


class _Counts:
    """`words` has the commonest first."""

    def __init__(self, said: list[Said]) -> None:
        self.words = dict(Counter(word for each in said for word in each.words).most_common())
        self._first = {
            word: each.heard.text_origin for each in reversed(said) for word in each.words
        }

    def share(self, words: list[str]) -> float:
        return sum(map(self.words.__getitem__, words)) / max(sum(self.words.values()), 1)

    def describe(self, word: str) -> str:
        count = self.words[word]
        often = "once," if count == 1 else f"{count:,} times, first"
        return f'"{word}": {often} in {self._first[word]}'

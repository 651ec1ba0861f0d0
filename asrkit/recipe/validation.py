"""Finding all of a corpus's problems at once, by the rules that training follows."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

import numpy as np
from lhotse import MonoCut

from asrkit.data.corpus import load_waveform
from asrkit.data.forms import fetch_audio
from asrkit.data.forms.commands import refusal
from asrkit.data.forms.detection import list_corpus
from asrkit.data.forms.listing import BadEntry, Command, Entry, Fault, Listing
from asrkit.data.forms.utterances import open_listing
from asrkit.errors import AsrkitError, some_of
from asrkit.features.config import FeatureConfig
from asrkit.g2p.graphemes import graphemes
from asrkit.hmm.config import HmmConfig
from asrkit.io.text import matching_form
from asrkit.kernels.parallel import ordered_map
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.normalization import Normalizer, is_tag
from asrkit.lang.numerals import likely_language
from asrkit.lm.arpa import read_arpa
from asrkit.pipeline.progress import track
from asrkit.speech.noise import cut_for
from asrkit.training.plausibility import find_implausibility, is_too_long

_Content = TypeVar("_Content")
_FULL_SCALE, _CLIPPED_SHARE = 0.999, 0.01
_LONG_SECONDS = 120.0
_SPEAKER_SECONDS = 8.0  # which leaves about the 5 s of speech that a full transform needs
_SLOW_FACTOR, _SLOW_SECONDS = 5, 10.0


class Finding(NamedTuple):
    """A problem. An error costs an utterance or stops a run; after a warning, training goes on."""

    is_error: bool
    group: str  # a heading that findings of one kind share
    message: str  # the place and the cause, and the next step unless `advice` gives it
    advice: str = ""  # the next step for the whole group
    utterance: str | None = None


class Summary(NamedTuple):
    """Figures of the utterances that can be used, and the number of the others."""

    utterances: int
    left_out: int
    speakers: int
    seconds: float
    words: int
    distinct_words: int
    sample_rates: list[int]


class Validation(NamedTuple):
    form: str
    summary: Summary
    findings: list[Finding]

    def groups(self) -> list[list[Finding]]:
        """The findings by heading, errors first."""
        groups: dict[str, list[Finding]] = {}
        for finding in sorted(self.findings, key=lambda finding: not finding.is_error):
            groups.setdefault(finding.group, []).append(finding)
        return list(groups.values())


class _Checked(NamedTuple):
    """An utterance whose audio could be read."""

    cut: MonoCut
    origin: str
    text_origin: str
    seconds: float  # without digital silence, which training cuts out
    frames: int
    clipped_share: float
    digest: bytes
    words: Sequence[str] = ()  # as training reads them, without tags such as [noise]
    phones: int = 0  # the fewest that the words can have

    @property
    def speaker(self) -> str:
        return self.cut.supervisions[0].speaker


def validate(
    corpus: Path, dictionary: Path | None, arpa: Path | None, allow_commands: bool = False
) -> Validation:
    """Check a corpus, with every sample of its audio. Raises only if it cannot be read at all."""
    listing = list_corpus(corpus, needs_text=True)
    if not allow_commands:
        _refuse_commands(listing)
    fetch_audio(listing, allow_commands)
    utterances = open_listing(listing)
    findings = [Finding(True, f.value, reason, "", name) for f, name, reason in utterances.problems]
    findings += [Finding(False, "Files and lines that are not used", n) for n in listing.notes]
    entries = _read(read_dictionary, dictionary, "The lexicon", findings)
    lexicon = Lexicon(entries) if entries else None
    lm = _read(read_arpa, arpa, "The language model", findings)

    listed = {entry.id: entry for entry in listing.entries}
    results = ordered_map(lambda cut: _measure(cut, listed[cut.id]), utterances.cuts)
    outcomes = list(track(results, "reading audio", len(utterances.cuts)))
    findings += [each for each in outcomes if isinstance(each, Finding)]
    checked = _with_words([each for each in outcomes if isinstance(each, _Checked)], lexicon)
    findings += _check_lengths(checked)
    if lexicon or not dictionary:
        findings += _check_lexicon(checked, lexicon)
    if lm and arpa:
        findings += _check_lm(checked, lexicon, lm.vocabulary, arpa)
    left_out = {each.utterance for each in findings if each.is_error and each.utterance}
    usable = [each for each in checked if each.cut.id not in left_out]
    findings += [*_check_audio(checked), *_check_speakers(usable)]
    if usable and not any(each.words for each in usable):
        message = f"{corpus}: no transcript has any words. Write down what is said."
        findings.append(Finding(True, "No words", message))
    return Validation(listing.form, _summary(usable, len(left_out)), findings)


def _refuse_commands(listing: Listing) -> None:
    """Refuse each command by itself, so that the rest of the corpus is still checked."""
    for entry in listing.entries:
        if isinstance(entry.audio, Command):
            listing.drop(entry, BadEntry(Fault.COMMAND, refusal(entry.audio)))
    listing.entries = [entry for entry in listing.entries if not isinstance(entry.audio, Command)]


def _read(
    reader: Callable[[Path], _Content], path: Path | None, group: str, findings: list[Finding]
) -> _Content | None:
    try:
        return reader(path.expanduser()) if path else None
    except AsrkitError as error:
        findings.append(Finding(True, group, str(error)))
        return None


def _summary(usable: list[_Checked], left_out: int) -> Summary:
    return Summary(
        utterances=len(usable),
        left_out=left_out,
        speakers=len({each.speaker for each in usable}),
        seconds=round(sum(each.cut.duration for each in usable), 2),
        words=sum(len(each.words) for each in usable),
        distinct_words=len({word for each in usable for word in each.words}),
        sample_rates=sorted({each.cut.sampling_rate for each in usable}),
    )


def _measure(cut: MonoCut, entry: Entry) -> _Checked | Finding:
    origin, text_origin = entry.origin, entry.text_origin or entry.origin
    rate, path, front_end = cut.sampling_rate, cut.recording.sources[0].source, FeatureConfig()
    try:
        samples = load_waveform(cut, rate)
    except AsrkitError as error:
        return Finding(True, Fault.BAD_AUDIO.value, str(error), utterance=cut.id)
    audible = cut_for(cut.supervisions[0].text, samples, rate)
    seconds = len(audible.samples) / rate
    frames = int((1000 * seconds - front_end.frame_length_ms) // front_end.frame_shift_ms) + 1
    if frames <= 0:
        cause = (
            "holds only digital silence or steady noise"
            if len(audible.cuts)
            else "is too short for one frame"
        )
        message = f"{origin}: its audio in {path} {cause}. Record it again, or remove it."
        return Finding(True, Fault.EMPTY_AUDIO.value, message, utterance=cut.id)
    clipped = float(np.mean(np.abs(audible.samples) >= _FULL_SCALE))
    digest = hashlib.sha256(samples.tobytes()).digest()
    return _Checked(cut, origin, text_origin, seconds, frames, clipped, digest)


def _check_audio(checked: list[_Checked]) -> Iterator[Finding]:
    first: dict[bytes, _Checked] = {}
    for each in checked:
        if (other := first.setdefault(each.digest, each)) is not each:
            message = f'{each.origin}: the same samples as "{other.cut.id}" ({other.origin})'
            advice = "Keep one of each, or held-out speech may also be trained on."
            yield Finding(False, "Duplicate audio", message, advice, each.cut.id)
        if each.clipped_share > _CLIPPED_SHARE:
            message = f"{each.origin}: {each.clipped_share:.0%} of the samples are at full scale"
            advice = "Listen to these. If they are distorted, export them at a lower level."
            yield Finding(False, "Clipped audio", message, advice, each.cut.id)
        if each.seconds > _LONG_SECONDS:
            message = f"{each.origin}: one utterance of {each.seconds:.0f} s"
            advice = "Training does best on sentences. Cut these up, with a TextGrid or segments."
            yield Finding(False, "Long utterances", message, advice, each.cut.id)
    yield from _check_rates(checked)


def _check_rates(checked: list[_Checked]) -> Iterator[Finding]:
    by_rate = defaultdict(list)
    for each in checked:
        by_rate[each.cut.sampling_rate].append(each.cut.id)
    advice = "All are resampled to one rate. Audio below that rate lacks its high frequencies."
    for rate, names in sorted(by_rate.items()) if len(by_rate) > 1 else ():
        message = f"{rate} Hz: {len(names):,} of the utterances ({some_of(names, 3)})"
        yield Finding(False, "Mixed sample rates", message, advice)


def _check_speakers(checked: list[_Checked]) -> Iterator[Finding]:
    seconds: dict[str, float] = defaultdict(float)
    for each in checked:
        seconds[each.speaker] += each.seconds
    counts = Counter(each.speaker for each in checked)
    if len(checked) > 1 and max(counts.values()) == 1:
        advice = (
            "Name speakers, by subfolders, a speaker column or utt2spk, so as to adapt to them."
        )
        yield Finding(False, "No speakers", "each utterance is a speaker of its own", advice)
        return
    advice = "Adaptation to them is partial, or none. Add speech, or merge names of one person."
    for speaker, length in sorted(seconds.items(), key=lambda item: item[1]):
        if length < _SPEAKER_SECONDS:
            message = f"{speaker}: {length:.1f} s"
            yield Finding(False, "Speakers with very little speech", message, advice)


def _with_words(checked: list[_Checked], lexicon: Lexicon | None) -> list[_Checked]:
    """Add the words, and count phones. Without a lexicon those are letters, as in training."""
    normalize, fewest = Normalizer(lexicon), dict[str, int]()
    for word, phones, _ in lexicon.pronunciations if lexicon else ():
        fewest[word] = min(len(phones), fewest.get(word, len(phones)))
    counted = []
    for each in checked:
        words = [word for word in normalize(each.cut.supervisions[0].text) if not is_tag(word)]
        for word in set(words).difference(fewest):
            letters = len(graphemes(word))
            fewest[word] = (2 * letters + 2) // 3 if lexicon else letters
        counted.append(each._replace(words=words, phones=sum(map(fewest.__getitem__, words))))
    return counted


def _check_lengths(checked: list[_Checked]) -> Iterator[Finding]:
    usual = median([each.phones / each.seconds for each in checked if each.phones] or [0.0])
    states = HmmConfig().states
    for each in checked:
        words, phones = each.words, each.phones
        name, origin, seconds = each.cut.id, each.text_origin, each.seconds
        if reason := find_implausibility(seconds, each.frames, len(words), phones):
            is_long = is_too_long(seconds, phones)
            group = "Too few words for the audio" if is_long else "Too many words for the audio"
            yield Finding(True, group, f"{origin}: {reason}", utterance=name)
        elif states * phones > each.frames:
            message = (
                f"{origin}: {phones} phones need {states * phones} frames, and it has "
                f"{each.frames}. Check that its transcript is right, and its audio whole."
            )
            yield Finding(True, "Too many words for the audio", message, utterance=name)
        elif not each.cut.supervisions[0].text:
            advice = "They are trained as silence. If anything is said, write it down."
            yield Finding(False, "Empty transcripts", origin, advice, name)
        elif seconds > _SLOW_SECONDS and 0 < _SLOW_FACTOR * phones / seconds < usual:
            message = f"{origin}: {seconds:.0f} s for so few words ({len(words)})"
            advice = "Check that these transcripts have all that is said."
            yield Finding(False, "Far slower than the rest", message, advice, name)


def _check_lexicon(checked: list[_Checked], lexicon: Lexicon | None) -> Iterator[Finding]:
    counts = _WordCounts(checked)
    if lexicon is None:
        advice = "Train with --language, or each digit is trained as one sound."
        numbers = [word for word in counts.words if any(map(str.isdigit, word))]
        if numbers and not likely_language(set(counts.words).__contains__):
            for word in numbers:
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
    used = {phone for word, phones, _ in spoken if word in counts.words for phone in phones}
    examples = {phone: word for word, phones, _ in reversed(spoken) for phone in phones}
    advice = "No speech trains them. Check the lexicon for typing errors, or record such words."
    for phone in sorted(set(examples) - used) if used else ():
        message = f'{phone}, as in "{examples[phone]}"'
        yield Finding(False, "Phones that no word of the corpus has", message, advice)


def _check_lm(
    checked: list[_Checked], lexicon: Lexicon | None, vocabulary: list[str], path: Path
) -> Iterator[Finding]:
    counts, known = _WordCounts(checked), set(map(matching_form, vocabulary))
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


class _WordCounts:
    """How often each word is said, the commonest first, and where it is first said."""

    def __init__(self, checked: list[_Checked]) -> None:
        self.words = dict(Counter(word for each in checked for word in each.words).most_common())
        self._first = {word: each.text_origin for each in reversed(checked) for word in each.words}

    def share(self, words: list[str]) -> float:
        return sum(map(self.words.__getitem__, words)) / max(sum(self.words.values()), 1)

    def describe(self, word: str) -> str:
        count = self.words[word]
        often = "once," if count == 1 else f"{count:,} times, first"
        return f'"{word}": {often} in {self._first[word]}'

"""Finding all of a corpus's problems at once, by the rules that training follows."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from asrkit.data.forms.commands import refusal, run_commands
from asrkit.data.forms.detection import list_corpus
from asrkit.data.forms.listing import BadEntry, Command, Fault, Listing
from asrkit.data.forms.utterances import open_listing
from asrkit.errors import AsrkitError
from asrkit.kernels.parallel import ordered_map
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.lm.arpa import read_arpa
from asrkit.pipeline.progress import track
from asrkit.recipe.validation.audio import Heard, check_audio, check_speakers, listen
from asrkit.recipe.validation.findings import Finding, Summary, Validation
from asrkit.recipe.validation.words import Said, check_lengths, check_lexicon, check_lm, read_words

_Content = TypeVar("_Content")


def validate(
    corpus: Path, dictionary: Path | None, arpa: Path | None, allow_commands: bool = False
) -> Validation:
    """Raises `AsrkitError` only if the corpus cannot be read at all."""
    listing = list_corpus(corpus, needs_text=True)
    if not allow_commands:
        _refuse_commands(listing)
    run_commands(listing, allow_commands)
    utterances = open_listing(listing)
    findings = [Finding(True, f.value, reason, "", name) for f, name, reason in utterances.problems]
    findings += [Finding(False, "Files and lines that are not used", n) for n in listing.notes]
    entries = _read(read_dictionary, dictionary, "The lexicon", findings)
    lexicon = Lexicon(entries) if entries else None
    lm = _read(read_arpa, arpa, "The language model", findings)

    listed = {entry.id: entry for entry in listing.entries}
    results = ordered_map(lambda cut: listen(cut, listed[cut.id]), utterances.cuts)
    outcomes = list(track(results, "reading audio", len(utterances.cuts)))
    findings += [each for each in outcomes if isinstance(each, Finding)]
    heard = [each for each in outcomes if isinstance(each, Heard)]
    said = read_words(heard, lexicon)
    findings += check_lengths(said)
    if lexicon or not dictionary:
        findings += check_lexicon(said, lexicon)
    if lm and arpa:
        findings += check_lm(said, lexicon, lm.vocabulary, arpa)
    left_out = {each.utterance for each in findings if each.is_error and each.utterance}
    usable = [each for each in said if each.heard.cut.id not in left_out]
    findings += [*check_audio(heard), *check_speakers([each.heard for each in usable])]
    if usable and not any(each.words for each in usable):
        message = f"{corpus}: no transcript has any words. Write down what is said."
        findings.append(Finding(True, "No words", message))
    return Validation(listing.form, _summary(usable, len(left_out)), findings)


def _refuse_commands(listing: Listing) -> None:
    """Each by itself, so that the rest of the corpus is still checked."""
    for entry in listing.entries:
        if isinstance(entry.audio, Command):
            listing.drop(entry, BadEntry(Fault.COMMAND, refusal(entry.audio)))
    listing.entries = [entry for entry in listing.entries if isinstance(entry.audio, Path)]


def _read(
    reader: Callable[[Path], _Content], path: Path | None, group: str, findings: list[Finding]
) -> _Content | None:
    try:
        return reader(path.expanduser()) if path else None
    except AsrkitError as error:
        findings.append(Finding(True, group, str(error)))
        return None


def _summary(usable: list[Said], left_out: int) -> Summary:
    return Summary(
        utterances=len(usable),
        left_out=left_out,
        speakers=len({each.heard.speaker for each in usable}),
        seconds=round(sum(each.heard.cut.duration for each in usable), 2),
        words=sum(len(each.words) for each in usable),
        distinct_words=len({word for each in usable for word in each.words}),
        sample_rates=sorted({each.heard.cut.sampling_rate for each in usable}),
    )

"""Comparing hypotheses with their references: `asrkit.score`, and all that the command reports."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

from asrkit.errors import AsrkitError, blaming, check_choice, require, some_of
from asrkit.io.text import text_lines
from asrkit.scoring.bootstrap import compare, wer_interval
from asrkit.scoring.confidence import confidence_auc
from asrkit.scoring.ctm import Hypotheses, is_ctm, read_ctm
from asrkit.scoring.edits import right_tokens
from asrkit.scoring.error_rate import (
    ErrorCounts,
    Transcripts,
    by_speaker,
    check_ids,
    count_token_errors,
    total,
)
from asrkit.scoring.report import Report, aligned, figures
from asrkit.scoring.transcripts import read_transcripts
from asrkit.scoring.units import UNITS, PhoneLookup, without_punctuation
from asrkit.scoring.unknown import score_unknown

logger = logging.getLogger(__name__)

_FEW_TO_RESAMPLE = 20

Written = Path | Mapping[Any, Any]  # a file of transcripts, or each utterance's sentence


def score(references: Any, hypotheses: Any, unit: str = "word") -> ErrorCounts:
    """Count the errors of hypotheses, ignoring case and punctuation, as `asrkit score` does.

    Give two sentences, two lists of them in the same order, two dicts of them by id, or two files.
    A sentence is a string or a `Transcript`. `unit` is "word", "char" or "phone".
    """
    check_choice("unit", unit, UNITS)
    spoken, heard = _paired(references, hypotheses)
    reference = ReferenceSet(spoken, unit)
    return total(reference.count(reference.read(heard)).values())


class ReferenceSet:
    """References, and the unit to count in. A `pronouncer` turns words into phones."""

    def __init__(self, written: Written, unit: str, pronouncer: PhoneLookup | None = None) -> None:
        self._name, self._unit, self._pronouncer = _name_of(written, "references"), unit, pronouncer
        require(
            not (isinstance(written, Path) and is_ctm(written)),
            f"{written}: a CTM file can only be the hypothesis. Give the references first, "
            "as lines of: id word word ...",
        )
        self.words = self._bare(_read(written, self._name)).words
        require(self.words, f"{self._name}: it is empty. Give lines of: id word word ...")
        self._spoken = self._tokens(self.words)

    def read(self, written: Written) -> Hypotheses:
        """A system's hypotheses, checked against the references' ids."""
        name = _name_of(written, "hypotheses")
        hypotheses = _read(written, name)
        with blaming(f"{name} against {self._name}"):
            check_ids(self.words, hypotheses.words)
        if missing := sorted(self.words.keys() - hypotheses.words.keys()):
            message = "%s lacks %d of the utterances, whose words count as deletions: %s"
            logger.warning(message, name, len(missing), some_of(missing))
        return self._bare(hypotheses)

    def count(self, hypotheses: Hypotheses) -> dict[str, ErrorCounts]:
        heard = self._tokens(hypotheses.words)
        return {name: count_token_errors(self._spoken[name], heard[name]) for name in heard}

    def report(
        self,
        hypotheses: Hypotheses,
        rival: Hypotheses | None,
        speakers: Mapping[str, str] | None,
        interval: bool,
        details: bool,
    ) -> Report:
        """The totals, and on request a test against a `rival`, an interval and alignments."""

        def grouped(counts: dict[str, ErrorCounts]) -> dict[str, ErrorCounts]:
            return by_speaker(counts, speakers) if speakers else counts

        counts = self.count(hypotheses)
        groups = list(grouped(counts).values())
        report = {"unit": self._unit, **figures(total(groups))}
        if interval or rival:
            report["resampled"] = resampled = "speakers" if speakers else "utterances"
            if len(groups) < _FEW_TO_RESAMPLE:
                message = (
                    "With fewer than %d %s to resample, intervals and p values come out too small."
                )
                logger.warning(message, _FEW_TO_RESAMPLE, resampled)
        if interval:
            report["interval"] = wer_interval(groups)
        if rival:
            others = list(grouped(self.count(rival)).values())
            report["against"] = figures(total(others)) | compare(groups, others)._asdict()
        if hypotheses.confidences is not None:
            report["confidence_auc"] = self._auc(hypotheses.words, hypotheses.confidences)
        if speakers:
            report["speakers"] = {name: figures(each) for name, each in grouped(counts).items()}
        if details:
            heard = self._tokens(hypotheses.words)
            wrong = (name for name, each in counts.items() if each.errors)
            report["details"] = {name: aligned(self._spoken[name], heard[name]) for name in wrong}
        return report

    def report_unknown(
        self, hypotheses: Hypotheses, known: Iterable[str], classes: Mapping[str, Iterable[str]]
    ) -> Report:
        """How well the words that are not `known` were found."""
        bare = {name: list(map(without_punctuation, each)) for name, each in classes.items()}
        return score_unknown(self.words, hypotheses.words, map(without_punctuation, known), bare)

    def _bare(self, written: Hypotheses) -> Hypotheses:
        """The words without punctuation, unless they are phones or are for a lexicon to look up."""
        if self._unit == "phone":
            return written
        bare = {u: list(map(without_punctuation, each)) for u, each in written.words.items()}
        confidences = written.confidences and {
            u: list(compress(each, bare[u])) for u, each in written.confidences.items()
        }
        return Hypotheses({u: list(filter(None, each)) for u, each in bare.items()}, confidences)

    def _tokens(self, transcripts: Transcripts) -> Transcripts:
        """The tokens to compare, for every reference and in their order."""
        tokens = self._pronouncer or UNITS[self._unit].tokens
        return {name: tokens(transcripts.get(name, ())) for name in self.words}

    def _auc(self, words: Transcripts, confidences: dict[str, list[float]]) -> float | None:
        # A confidence belongs to a token of the file, whatever unit the errors are counted in.
        are_phones = self._unit == "phone" and not self._pronouncer
        tokens = UNITS["phone" if are_phones else "word"].tokens
        marks = (right_tokens(tokens(self.words[u]), tokens(words[u])) for u in confidences)
        values = [value for each in confidences.values() for value in each]
        return confidence_auc(values, [is_right for each in marks for is_right in each])


def _name_of(written: Written, role: str) -> str:
    return str(written) if isinstance(written, Path) else role


def _read(written: Written, name: str) -> Hypotheses:
    if isinstance(written, Path):
        return read_ctm(written) if is_ctm(written) else Hypotheses(read_transcripts(written))
    return Hypotheses({str(u): _split(each, f"{name}[{u!r}]") for u, each in written.items()})


def _split(sentence: object, name: str) -> list[str]:
    text = getattr(sentence, "text", sentence)
    if not isinstance(text, str):
        raise AsrkitError(
            f"{name} is of type {type(text).__name__}. Give a string or a Transcript."
        )
    return [word for _, line in text_lines(text, name) for word in line.split()]


def _paired(references: Any, hypotheses: Any) -> tuple[Written, Written]:
    """Each of the two as a file, or as sentences by id."""
    both = references, hypotheses
    if all(isinstance(each, Mapping | str | os.PathLike) for each in both) and (
        any(map(_is_file, both)) or all(isinstance(each, Mapping) for each in both)
    ):
        spoken, heard = (x if isinstance(x, Mapping) else Path(x).expanduser() for x in both)
    elif all(isinstance(getattr(each, "text", each), str) for each in both):
        spoken, heard = {0: references}, {0: hypotheses}
    elif all(isinstance(each, Sequence) and not isinstance(each, str) for each in both):
        require(
            len(references) == len(hypotheses),
            f"there are {len(references)} references and {len(hypotheses)} hypotheses. "
            "Give one for each, or two dicts by id.",
        )
        spoken, heard = dict(enumerate(references)), dict(enumerate(hypotheses))
    else:
        raise AsrkitError(
            f"the references are of type {type(references).__name__}, and the hypotheses of type "
            f"{type(hypotheses).__name__}. Give two strings, two lists, two dicts or two paths."
        )
    require(spoken, "there are no references. Give at least one sentence.")
    return spoken, heard


def _is_file(given: object) -> bool:
    """Whether it is a path, or a string with a folder or a suffix that names a file."""
    if not isinstance(given, str):
        return isinstance(given, os.PathLike)
    name = os.path.expanduser(given)  # noqa: PTH111, as `Path` raises on some sentences
    return ("." in given or os.sep in given) and os.path.isfile(name)  # noqa: PTH113

"""What `asrkit score` reports: first as fields for JSON, then those fields as lines of text."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from asrkit.scoring.edits import Edit, find_edits
from asrkit.scoring.error_rate import ErrorCounts
from asrkit.scoring.units import UNITS
from asrkit.scoring.unknown import unknown_lines

Report = dict[str, Any]
Column = tuple[str, str | None, str | None]  # an edit's letter, the token spoken and that heard

_TABLE_KEYS = ("sentences", "words", "substitutions", "deletions", "insertions")


def figures(counts: ErrorCounts) -> Report:
    return {"wer": counts.wer, "ser": counts.ser, **asdict(counts)}


def aligned(reference: Sequence[str], hypothesis: Sequence[str]) -> list[Column]:
    spoken, heard = iter(reference), iter(hypothesis)
    return [
        (
            edit.value,
            None if edit is Edit.INSERTION else next(spoken),
            None if edit is Edit.DELETION else next(heard),
        )
        for edit in find_edits(reference, hypothesis)
    ]


def as_lines(report: Report) -> Iterator[str]:
    """The long parts come first, so that the totals stay on the screen."""
    rate, plural, _ = UNITS[report["unit"]]
    for utterance, columns in report.get("details", {}).items():
        yield from (utterance, *_alignment_lines(columns), "")
    if "speakers" in report:
        yield from (*_speaker_lines(report["speakers"], rate, plural), "")
    for name, groups in report.get("by", {}).items():
        yield from (*_speaker_lines(groups, rate, plural, name.removeprefix("spk2")), "")
    yield _rate_line(report, rate, plural)
    yield "SER {ser:.2f}% ({sentence_errors} of {sentences} sentences)".format_map(report)
    if "interval" in report:
        low, high = report["interval"]
        yield f"95% interval {low:.2f}% to {high:.2f}% (resampling {report['resampled']})"
    if report.get("confidence_auc") is not None:
        yield f"AUC {report['confidence_auc']:.3f} (of the confidences, for right against wrong)"
    elif "confidence_auc" in report:
        yield "AUC undefined (it takes both right and wrong words)"
    if "unknown" in report:
        yield from unknown_lines(report["unknown"])
    if other := report.get("against"):
        low, high = other["difference_interval"]
        yield f"Against {_rate_line(other, rate, plural)}"
        yield (
            f"Difference {other['difference']:+.2f} (95% interval {low:+.2f} to {high:+.2f}, "
            f"p = {other['p_value']:.4f}, resampling {report['resampled']})"
        )


def _rate_line(fields: Report, rate: str, plural: str) -> str:
    _, words, substituted, deleted, inserted = (fields[key] for key in _TABLE_KEYS)
    return (
        f"{rate} {fields['wer']:.2f}% ({substituted + deleted + inserted} of {words} {plural}: "
        f"{substituted} substituted, {deleted} deleted, {inserted} inserted)"
    )


def _speaker_lines(
    speakers: dict[str, Report], rate: str, plural: str, title: str = "speaker"
) -> list[str]:
    heading = [title, "sentences", plural, "substituted", "deleted", "inserted", rate]
    rows = [
        [name, *(str(fields[key]) for key in _TABLE_KEYS), f"{fields['wer']:.2f}%"]
        for name, fields in speakers.items()
    ]
    return _table([heading, *rows], gap="  ", flush_right=True)


def _alignment_lines(columns: list[Column]) -> list[str]:
    rows = [
        ["REF", *(spoken or "*" for _, spoken, _ in columns)],
        ["HYP", *(heard or "*" for _, _, heard in columns)],
        ["", *("" if letter == Edit.RIGHT.value else letter for letter, _, _ in columns)],
    ]
    return _table(rows, gap=" ", flush_right=False)


def _table(rows: list[list[str]], gap: str, flush_right: bool) -> list[str]:
    """The first column is always flush left."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(index: int, cell: str) -> str:
        spaces = " " * (widths[index] - _width(cell))
        return spaces + cell if flush_right and index else cell + spaces

    return [gap.join(padded(*each) for each in enumerate(row)).rstrip() for row in rows]


def _width(text: str) -> int:
    """In a terminal, where an ideograph takes two cells and a combining mark none."""
    spacing = (each for each in text if not unicodedata.combining(each))
    return sum(2 if unicodedata.east_asian_width(each) in ("W", "F") else 1 for each in spacing)

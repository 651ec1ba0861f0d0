"""`asrkit validate`: a summary of a corpus, and its problems by kind."""

import json
import logging
from argparse import Namespace
from collections.abc import Iterator

from asrkit.kernels.parallel import count_jobs, thread_budget
from asrkit.recipe.sizing import describe_duration
from asrkit.recipe.validation import Finding, Validation, validate

logger = logging.getLogger(__name__)

_FORMAT = {"format": "asrkit-validation", "version": 1}
_SHOWN = 10
_HAS_WARNINGS, _HAS_ERRORS = 1, 2


def main(options: Namespace) -> int:
    with thread_budget(count_jobs(options.jobs, "--jobs")):
        result = validate(options.corpus, options.lexicon, options.lm, options.allow_commands)
    if options.format == "json":
        findings = [_as_json(each) for group in result.groups() for each in group]
        report = {"form": result.form, "summary": result.summary._asdict(), "findings": findings}
        print(json.dumps(_FORMAT | report, ensure_ascii=False), flush=True)
    else:
        lines = _as_text(result, None if options.all else _SHOWN)
        print(f"{options.corpus}: {result.form}", *lines, sep="\n", flush=True)
    if any(each.is_error for each in result.findings):
        logger.error("%s: correct the errors that are listed, then check it again.", options.corpus)
        return _HAS_ERRORS
    return _HAS_WARNINGS if options.strict and result.findings else 0


def _as_json(finding: Finding) -> dict[str, str | None]:
    return {
        "level": "error" if finding.is_error else "warning",
        "kind": finding.group,
        "utterance": finding.utterance,
        "message": finding.message,
        "advice": finding.advice or None,
    }


def _as_text(result: Validation, limit: int | None) -> Iterator[str]:
    summary = result.summary
    rest = f" usable, {summary.left_out:,} left out" if summary.left_out else ""
    yield f"  utterances    {summary.utterances:,}{rest}"
    yield f"  audio         {describe_duration(summary.seconds / 3600)}"
    yield f"  speakers      {summary.speakers:,}"
    yield f"  words         {summary.words:,} ({summary.distinct_words:,} distinct)"
    yield f"  sample rates  {', '.join(f'{rate} Hz' for rate in summary.sample_rates) or 'none'}"
    for group in result.groups():
        first, shown = group[0], group[:limit]
        yield f"\n{'Error' if first.is_error else 'Warning'}: {first.group} ({len(group):,})"
        for each in shown:
            yield f"  {each.utterance}: {each.message}" if each.utterance else f"  {each.message}"
        if len(shown) < len(group):
            yield f"  and {len(group) - len(shown):,} more, which --all lists"
        if first.advice:
            yield f"  {first.advice}"
    errors = sum(each.is_error for each in result.findings)
    counts = f"Errors: {errors:,}. Warnings: {len(result.findings) - errors:,}."
    yield f"\n{counts if result.findings else 'No problems found.'}"

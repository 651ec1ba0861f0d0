"""What `asrkit validate` has to say about a corpus."""

from typing import NamedTuple


class Finding(NamedTuple):
    """An error costs an utterance or stops a run. After a warning, training can go on."""

    is_error: bool
    group: str  # a heading that findings of one kind share
    message: str  # the place and the cause, and the next step unless `advice` gives it
    advice: str = ""  # the next step for the whole group
    utterance: str | None = None


class Summary(NamedTuple):
    """Of the utterances that can be used, but for `left_out`."""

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
        """Errors first."""
        groups: dict[str, list[Finding]] = {}
        for finding in sorted(self.findings, key=lambda finding: not finding.is_error):
            groups.setdefault(finding.group, []).append(finding)
        return list(groups.values())

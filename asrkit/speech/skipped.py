"""Keeping track of the utterances that a step leaves out."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from asrkit.errors import AsrkitError, Skipped
from asrkit.io.stored import Format
from asrkit.io.tsv import format_tsv

_SKIPPED = Format("asrkit-skipped", 1)
SKIPPED_FILE, SKIPPED_TABLE = "skipped.json", "skipped.tsv"
_EXAMPLES = 3


def save_skipped(skipped: Sequence[Skipped], path: Path) -> None:
    _SKIPPED.write_json(path, {"utterances": skipped})


def load_skipped(path: Path) -> list[Skipped]:
    return [Skipped(*entry) for entry in _SKIPPED.read_json(path)["utterances"]]


def format_skipped(entries: Iterable[tuple[str, Skipped]]) -> str:
    """The text of `skipped.tsv`, from each step and what it left out."""
    rows = ((utterance, step, reason) for step, (utterance, reason) in entries)
    return format_tsv(("utterance", "step", "reason"), rows)


def describe(skipped: Sequence[Skipped]) -> str:
    lines = [f"  {utterance}: {reason}" for utterance, reason in skipped[:_EXAMPLES]]
    if len(skipped) > _EXAMPLES:
        lines.append(f"  and {len(skipped) - _EXAMPLES} more")
    return "\n".join(lines)


class TooManySkipped(AsrkitError):
    """A step left too much out. It carries the utterances, so that they can all be listed."""

    def __init__(self, step: str, skipped: Sequence[Skipped], total: int, advice: str) -> None:
        super().__init__(
            f"{step}: {len(skipped)} of {total} utterances cannot be used.\n"
            f"{describe(skipped)}\nAll are listed in skipped.tsv. {advice}"
        )
        self.step, self.skipped = step, skipped


def check_share(step: str, skipped: Sequence[Skipped], total: int, max_share: float) -> None:
    if len(skipped) >= total:
        raise TooManySkipped(step, skipped, total, "Correct them.")
    if len(skipped) > max_share * total:
        advice = f"Correct them, or raise max_skipped (now {max_share:g}) to go on without them."
        raise TooManySkipped(step, skipped, total, advice)

"""NIST's time-marked conversation format, as `sclite` reads it."""

from collections.abc import Iterable

from asrkit.lattice.times import Token


def format_ctm(utterance: str, tokens: Iterable[Token]) -> str:
    """Lines of `id 1 start duration text confidence`. `sclite` wants utterances sorted by id."""
    lines = []
    for text, start, end, confidence in tokens:
        first, last = round(start, 3), round(end, 3)  # before subtracting, or words could overlap
        rest = "" if confidence is None else f" {min(max(confidence, 0.0), 1.0):.3f}"
        lines.append(f"{utterance} 1 {first:.3f} {last - first:.3f} {text}{rest}\n")
    return "".join(lines)

"""The benchmark's output, as Markdown that also reads well in a terminal."""

import platform
import re
from collections.abc import Sequence
from pathlib import Path

import torch

import asrkit
from benchmarks.ours import Target
from benchmarks.race import Outcome
from benchmarks.tasks import Beams
from benchmarks.workload import ALIGNMENT_BEAMS, STAGE, Speech

_HEADER = ["Task", "Frames", "asrkit, ms", "Peer, ms", "Ratio", "Net ratio", "Agreement"]
_LEGEND = """\
Ratio is the peer's time over ours. Net ratio leaves out the peer's overhead, named below.
Error is the largest |difference| / (1 + |value|). Paths are the same in words, pdfs and total, or
tied: both in the graph, with the same total. Decoding from features makes lattices; neither side
determinizes them. Building models and converting formats is not timed."""


def setting(speech: Speech, target: Target, peer_versions: str, repeats: int) -> str:
    mixtures, hclg = speech.workload.mixtures, speech.workload.hclg
    return (
        f"{_cpu_name()}, one thread, best of {repeats} after a warm-up\n"
        f"asrkit runs on {_device_name(target.device)}, with the {target.backend} engine\n"
        f"asrkit {asrkit.__version__}, torch {torch.__version__}; {peer_versions}\n"
        f"{STAGE} on {speech.name}: {len(mixtures)} pdfs, "
        f"{sum(len(mixture.weights) for mixture in mixtures)} Gaussians of "
        f"{mixtures[0].means.shape[1]} dimensions, HCLG of {len(hclg.labels)} arcs\n"
        f"Alignment: {_beams(ALIGNMENT_BEAMS)}\nDecoding: {_beams(speech.beams)}"
    )


def table(outcomes: Sequence[Outcome]) -> str:
    rows = [_HEADER, *map(_row, outcomes)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    sides = "<>>>>><"
    cells = ([f"{c:{s}{w}}" for c, s, w in zip(row, sides, widths, strict=True)] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def notes(outcomes: Sequence[Outcome]) -> str:
    lines = [_LEGEND, "", "The fastest route that the peers offer:"]
    for outcome in outcomes:
        lines.append(f"- {outcome.contest.name}: {outcome.route}.")
        if outcome.contest.overhead:
            net = 1000 * outcome.net_peer_seconds
            lines.append(f"  Overhead: {outcome.contest.overhead}. Net: {net:.0f} ms.")
    return "\n".join(lines)


def _row(outcome: Outcome) -> list[str]:
    contest, agreement = outcome.contest, outcome.agreement
    return [
        contest.name,
        str(sum(map(len, contest.workload.features))),
        f"{1000 * outcome.seconds:.1f}",
        f"{1000 * outcome.peer_seconds:.1f}",
        f"{outcome.peer_seconds / outcome.seconds:.1f}",
        f"{outcome.net_peer_seconds / outcome.seconds:.1f}" if contest.overhead else "",
        agreement.summary if agreement.holds else f"DISAGREE: {agreement.summary}",
    ]


def _beams(beams: Beams) -> str:
    chosen = (item for item in beams._asdict().items() if item not in Beams._field_defaults.items())
    return ", ".join(f"{name.replace('_', ' ')} {value:.4g}" for name, value in chosen)


def _device_name(device: torch.device) -> str:
    if device.type != "cuda":
        return str(device)
    return f"{device} ({torch.cuda.get_device_name(device)}; inputs are there before timing starts)"


def _cpu_name() -> str:
    path = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.+)", path.read_text()) if path.exists() else None
    return found[1] if found else platform.processor() or platform.machine()

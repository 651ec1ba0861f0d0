"""Whether AN4's warp factors tell women from men, and whether the methods agree.

    asrkit run recipe=an4_adaptation out=RUN 'decode.sets=[train,test]'
    python -m benchmarks.warps RUN

The first letter of a speaker's id is f or m.
"""

import argparse
from pathlib import Path

import numpy as np

_METHODS = ("vtln", "fast_vtln", "linear_vtln", "exponential")


def speaker_warps(run: Path, stage: str) -> dict[str, float]:
    files = sorted((run / stage / "decode").glob("*/warps.txt"))
    rows = (line.split() for file in files for line in file.read_text("utf-8").splitlines())
    return {speaker: float(warp) for _, speaker, warp in rows}


def separation(warps: dict[str, float]) -> float:
    """The share of speakers that the best single threshold gets right."""
    values, is_woman = np.array(list(warps.values())), np.array([s[0] == "f" for s in warps])
    right = ((values <= values[:, None]) == is_woman).mean(1)
    return float(np.maximum(right, 1 - right).max())


def correlation(warps: dict[str, float], others: dict[str, float]) -> float:
    return float(np.corrcoef(list(warps.values()), [others[each] for each in warps])[0, 1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    run = parser.parse_args().run
    print("| Stage | Speakers | Separated, % | Correlation with the search |\n|---|---|---|---|")
    for prefix in "", "sat_":
        searched = speaker_warps(run, prefix + _METHODS[0])
        for stage in (prefix + method for method in _METHODS):
            if warps := speaker_warps(run, stage):
                figures = f"{100 * separation(warps):.1f} | {correlation(warps, searched):.2f}"
                print(f"| {stage} | {len(warps)} | {figures} |")


if __name__ == "__main__":
    main()

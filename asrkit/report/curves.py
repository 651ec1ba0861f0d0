"""Training curves, as coordinates to draw."""

import math
from typing import NamedTuple

from asrkit.io.stored import Fields

_TITLES = {
    "log_likelihood": "Log-likelihood per frame",
    "objective": "Objective per frame",
    "loss": "Loss per frame",
    "held_out_loss": "Held-out loss per frame",
    "held_out_accuracy": "Held-out frames right, %",
    "gaussians": "Gaussians",
    "substates": "Sub-states",
}


class Point(NamedTuple):
    iteration: int
    value: float
    x: float  # both from 0 to 1
    y: float


class Curve(NamedTuple):
    title: str
    points: list[Point]
    low: float
    high: float


def training_curves(iterations: list[Fields]) -> list[Curve]:
    curves = []
    for key, title in _TITLES.items():
        values = {each["iteration"]: each[key] for each in iterations if key in each}
        if values := {at: value for at, value in values.items() if math.isfinite(value)}:
            low, high = min(values.values()), max(values.values())
            points = [
                Point(at, value, _share(at, min(values), max(values)), _share(value, low, high))
                for at, value in values.items()
            ]
            curves.append(Curve(title, points, low, high))
    return curves


def _share(value: float, low: float, high: float) -> float:
    return (value - low) / (high - low) if high > low else 0.5

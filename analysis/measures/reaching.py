"""The size at which a method reaches a power or a precision, from runs at a few sizes.

Near the answer, a straight line is fitted. For power it is probit(power) = a + b sqrt(size), or
a + b effect, which is exact for a z test. For a precision it is log(measure) = a + b log(size).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from analysis.measures.metrics import Array

_Z = 1.959964
_WINDOW = 3.0
"""The line takes the points that are within this factor of the answer, in information."""


class Point(NamedTuple):
    size: float
    replicates: int
    value: float
    mcse: float


class Goal(NamedTuple):
    """`measure` is "power", "width" or "rmse". Information grows as the size to the `exponent`."""

    measure: str
    value: float
    exponent: int

    def is_met(self, point: Point) -> bool:
        return point.value >= self.value if self.measure == "power" else point.value <= self.value

    def x(self, sizes: Array) -> Array:
        return np.asarray(
            sizes ** (self.exponent / 2) if self.measure == "power" else np.log(sizes)
        )

    def size(self, x: float) -> float:
        return (
            max(x, 0) ** (2 / self.exponent) if self.measure == "power" else math.exp(min(x, 700))
        )


class Answer(NamedTuple):
    """With Fieller's 95% limits, which are 0 and infinity while the slope is in doubt."""

    size: float
    lower: float
    upper: float
    line: tuple[float, float]


def _probit_line(design: Array, shares: Array, counts: Array) -> tuple[Array, Array]:
    """By Fisher scoring. Half a success and half a failure in each point keep it finite."""
    shares = (shares * counts + 0.5 / len(counts)) / (counts + 1 / len(counts))
    eta = ndtri(shares)
    for _ in range(50):
        mean, density = ndtr(eta), np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)
        weights = counts * density**2 / (mean * (1 - mean))
        covariance = np.linalg.inv(design.T * weights @ design)
        line = covariance @ design.T @ (weights * (eta + (shares - mean) / density))
        eta = (eta + (design @ line).clip(-5, 5)) / 2
    return line, covariance


def _log_line(design: Array, values: Array, mcses: Array) -> tuple[Array, Array]:
    """By weighted least squares, with the covariance enlarged by any lack of fit."""
    weights = np.maximum(mcses / values, 1e-6) ** -2.0
    covariance = np.linalg.inv(design.T * weights @ design)
    line = covariance @ design.T @ (weights * np.log(values))
    misfit = weights @ (np.log(values) - design @ line) ** 2 / max(len(values) - 2, 1)
    return line, covariance * max(float(misfit), 1.0)


def answer(points: Sequence[Point], goal: Goal, near: float) -> Answer | None:
    """From the points around the size `near`. None unless the line rises with the size."""
    ordered = sorted(points, key=lambda point: abs(math.log(point.size / near)))
    close = [
        p for p in ordered if goal.exponent * abs(math.log(p.size / near)) <= math.log(_WINDOW)
    ]
    sizes, counts, values, mcses = np.array(close if len(close) > 1 else ordered[:2]).T
    scale = float(np.abs(goal.x(sizes)).max()) or 1.0
    design = np.c_[np.ones(len(sizes)), goal.x(sizes) / scale]
    is_power = goal.measure == "power"
    (a, b), v = (
        _probit_line(design, values, counts) if is_power else _log_line(design, values, mcses)
    )
    if b <= 0 if is_power else b >= 0:
        return None
    gap = (ndtri(goal.value) if is_power else math.log(goal.value)) - a
    # The limits are the x at which (b x - gap)^2 = z^2 var(a + b x).
    square, linear = b**2 - _Z**2 * v[1, 1], b * gap + _Z**2 * v[0, 1]
    limits = [0.0, math.inf]
    if square > 0:
        root = math.sqrt(max(linear**2 - square * (gap**2 - _Z**2 * v[0, 0]), 0))
        limits = [goal.size(scale * (linear + sign * root) / square) for sign in (-1, 1)]
    return Answer(goal.size(scale * gap / b), limits[0], limits[1], (float(a), float(b / scale)))


def fitted(line: Sequence[float], goal: Goal, sizes: Array) -> Array:
    link = line[0] + line[1] * goal.x(sizes)
    return np.asarray(ndtr(link) if goal.measure == "power" else np.exp(link))

"""T-DLNM's columns, and the sufficient statistics of a response on them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dgps import Dataset, Exposure
from dgps.families import Array
from estimators.adjustment.design import Adjustment
from estimators.dlnm.native import natural_crossbasis
from estimators.dlnm.sizes import attainable
from estimators.tdlnm.sampler import Statistics

FIXED_EFFECT_VARIANCE = 1e4
"""`dlmtree`'s prior for a fixed effect whose column has unit length, in units of sigma^2."""


@dataclass(frozen=True, eq=False)
class SoftEdges:
    """A value x is below an edge b with weight Phi((b - x) / softness). The last is infinite."""

    edges: Array
    softness: float

    @classmethod
    def of(cls, exposure: Exposure, splits: int) -> "SoftEdges":
        history = exposure.history
        inner = np.unique(np.quantile(history, np.arange(1, splits) / splits))
        return cls(np.r_[inner, np.inf], float(history.std(ddof=1)) / 2 or 1.0)

    def below(self, values: Array) -> Array:
        return ndtr((self.edges - values[:, None]) / self.softness)

    def tables(self, exposure: Exposure) -> Iterator[tuple[slice, Array]]:
        """The sampler's table T in blocks of rows, without its first column, which is zero."""
        lags = len(exposure.lags)
        before = np.triu(np.ones((lags, lags)))
        for start in range(0, len(exposure.ends), 1024):
            rows = slice(start, start + 1024)
            at = exposure.ends[rows, None] - np.arange(lags)
            weights = self.below(exposure.series[at.min() : at.max() + 1]).take(at - at.min(), 0)
            yield rows, (weights.transpose(0, 2, 1) @ before).reshape(len(at), -1)


def fixed_effects(data: Dataset, target: str, adjust_df: int, index: Array | None = None) -> Array:
    """The intercept, the covariates, any `index` and the other exposures, each of unit length."""
    blocks = [Adjustment(data).design, *([] if index is None else [index[:, None]])]
    for name, item in data.exposures.items():
        if name != target:
            blocks.append(natural_crossbasis(name, item, attainable(item, adjust_df)).design(item))
    columns = np.hstack(blocks)
    columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def statistics(
    y: Array, fixed: Array, exposure: Exposure, soft: SoftEdges, weights: Array | None = None
) -> Statistics:
    """The sampler's sufficient statistics, for y = fixed gamma + T c + noise.

    Without `weights` this is `dlmtree`'s model, with its prior for gamma. With them, a row's
    noise has the variance sigma^2 / weight; their mean must be 1, and all of gamma but the
    intercept has a flat prior.
    """
    bins, lags = len(soft.edges), len(exposure.lags)
    cells = 1 + bins * lags
    moments = np.zeros((cells + 1 + fixed.shape[1],) * 2)
    for rows, table in soft.tables(exposure):
        block = np.column_stack([np.zeros(len(table)), table, y[rows], fixed[rows]])
        if weights is not None:
            block *= np.sqrt(weights[rows, None])
        moments += block.T @ block
    own, z = slice(cells + 1), slice(cells + 1, None)
    ridge, count = np.full(fixed.shape[1], 1 / FIXED_EFFECT_VARIANCE), len(y)
    if weights is not None:
        # Under a flat prior for the intercept, nothing would hold a lone root's effect in bounds.
        ridge[1:], count = 1e-10 * moments[z, z].diagonal()[1:] + 1e-300, count - len(ridge)
    precision = moments[z, z] + np.diag(ridge)
    white = np.linalg.solve(np.linalg.cholesky(precision), moments[z, own])
    net = moments[own, own] - white.T @ white
    # Soft edges make the table nearly singular. Where rounding leaves an eigenvalue below zero, a
    # chain can run off along it.
    corners = np.arange(1, cells)
    net[corners, corners] += 1e-12 * moments[corners, corners].max()
    return Statistics(net[:-1, :-1].copy(), net[-1, :-1].copy(), net[-1, -1], count, bins, lags)

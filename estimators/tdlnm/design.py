"""T-DLNM's columns, and the sufficient statistics of a response on them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dgps import Dataset, Exposure
from dgps.families import Array
from estimators.dlnm.native import natural_crossbasis
from estimators.dlnm.sizes import attainable
from estimators.regression.columns import Columns
from estimators.regression.covariates import Adjustment
from estimators.regression.dispersion import is_known
from estimators.regression.expansion import Point
from estimators.regression.profile import profile, row_blocks
from estimators.splines.crossbasis import CrossBasis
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

    def crossbasis(self, lags: int) -> CrossBasis:
        """Column (edge, lag) is the weight below that edge, at that lag."""
        return CrossBasis(self.below, np.eye(lags))

    def tables(self, exposure: Exposure) -> Iterator[tuple[slice, Array]]:
        """The sampler's table T in blocks of rows, without its first column, which is zero.

        Its column (edge, j), a corner, sums the weights below that edge over the lags up to j.
        """
        lags = len(exposure.lags)
        before = np.triu(np.ones((lags, lags)))
        for rows in row_blocks(len(exposure.ends)):
            at = exposure.ends[rows, None] - np.arange(lags)
            weights = self.below(exposure.series[at.min() : at.max() + 1]).take(at - at.min(), 0)
            yield rows, (weights.transpose(0, 2, 1) @ before).reshape(len(at), -1)


def from_corners(corners: Array, lags: int) -> Array:
    """From draws of the coefficients of T, (draws, 1 + corners), to those of the cross-basis."""
    by_lag = corners[:, 1:].reshape(len(corners), -1, lags)[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return by_lag.reshape(len(corners), -1)


def fixed_effects(
    data: Dataset, target: str, adjust_df: int, index: Array | None = None
) -> Columns:
    """The intercept; then the covariates, any `index` and the other exposures, as z-scores."""
    blocks = [Adjustment(data).matrix.toarray(), *([] if index is None else [index[:, None]])]
    for name, other in data.exposures.items():
        if name != target:
            basis = natural_crossbasis(name, other, attainable(other, adjust_df))
            blocks.append(basis.design(other))
    columns = np.hstack(blocks)
    columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    columns[:, 1:] /= np.maximum(columns[:, 1:].std(axis=0), 1e-300)
    return Columns(columns)


def statistics(
    y: Array, fixed: Columns, exposure: Exposure, soft: SoftEdges, weights: Array | None = None
) -> Statistics:
    """The sampler's sufficient statistics, for y = fixed gamma + T c + noise.

    Without `weights` this is `dlmtree`'s model, with its prior for gamma. With them, a row's
    noise has the variance sigma^2 / weight; their mean must be 1, and all of gamma but the
    intercept has a flat prior.
    """
    count, penalty = len(y), np.full(fixed.fixed, len(y) / FIXED_EFFECT_VARIANCE)
    if weights is not None:
        # Under a flat prior for the intercept, nothing would hold a lone root's effect in bounds.
        penalty[1:], count = 1e-10 * len(y), count - fixed.fixed
    blocks = (
        (rows, np.column_stack([np.zeros(len(table)), table, y[rows]]))
        for rows, table in soft.tables(exposure)
    )
    adjusted = profile(blocks, fixed, np.ones(len(y)) if weights is None else weights, penalty)
    gram, (*cross, total) = adjusted.information[:-1, :-1].copy(), adjusted.information[-1]
    # Soft edges make the table nearly singular. Where rounding leaves an eigenvalue below zero, a
    # chain can run off along it.
    corners = np.arange(1, len(gram))
    gram[corners, corners] += 1e-12 * adjusted.unadjusted[corners, corners].max()
    return Statistics(gram, np.array(cross), total, count, len(soft.edges), len(exposure.lags))


def working_statistics(
    about: Point, exposure: Exposure, soft: SoftEdges, unit: float
) -> Statistics:
    """The `statistics` of the working response `about` a point, divided by `unit`.

    The weights are scaled to a mean of 1, so that sigma is in the response's units.
    """
    working, fixed = about.working(), about.likelihood.covariates
    # The fixed columns' part of the predictor would be eliminated again, so it is left out.
    response, mean_weight = working.response(about.effect) / unit, working.weights.mean()
    sums = statistics(response, fixed, exposure, soft, working.weights / mean_weight)
    known = is_known(about.likelihood.data.family)
    return sums._replace(known_variance=float(1 / mean_weight) if known else 0.0)

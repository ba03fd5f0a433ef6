"""T-DLNM's columns, and the sufficient statistics of a response on them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from dgps import Dataset, Exposure
from dgps.families import Array
from estimators.dlnm.native import natural_crossbasis
from estimators.dlnm.sizes import attainable
from estimators.regression.columns import Columns
from estimators.regression.dispersion import is_known
from estimators.regression.expansion import Point
from estimators.regression.profile import Profile, profile, row_blocks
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


def fixed_effects(data: Dataset, covariates: Columns, target: str, adjust_df: int) -> Columns:
    """The `covariates`, and a cross-basis of each other exposure, as z-scores."""
    others = [
        natural_crossbasis(name, other, attainable(other, adjust_df)).design(other)
        for name, other in data.exposures.items()
        if name != target
    ]
    return covariates.beside(_z_scores(np.hstack(others))) if others else covariates


def as_in_dlmtree(fixed: Columns, index: Array | None) -> Columns:
    """The same columns and any `index`, with all but the intercept as z-scores."""
    columns = np.column_stack(
        [sparse.csr_array(fixed.matrix).toarray(), *([] if index is None else [index])]
    )
    return Columns(np.c_[columns[:, 0], _z_scores(columns[:, 1:])])


def _z_scores(columns: Array) -> Array:
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)


def _profile(
    y: Array,
    fixed: Columns,
    exposure: Exposure,
    soft: SoftEdges,
    weights: Array,
    penalty: Array | float,
) -> Profile:
    """Of the columns [T, y]."""
    tables = soft.tables(exposure)
    blocks = (
        (rows, np.column_stack([np.zeros(len(table)), table, y[rows]])) for rows, table in tables
    )
    return profile(blocks, fixed, weights, penalty)


def _statistics(sums: Array, unadjusted: Array, count: int, bins: int) -> Statistics:
    """From the sums of squares and products of [T, y], after and before adjustment."""
    gram, corners = sums[:-1, :-1].copy(), np.arange(1, len(sums) - 1)
    # Soft edges make the table nearly singular. Where rounding leaves an eigenvalue below zero, a
    # chain can run off along it.
    gram[corners, corners] += 1e-12 * unadjusted[corners, corners].max()
    return Statistics(gram, sums[-1, :-1].copy(), sums[-1, -1], count, bins, len(corners) // bins)


def statistics(y: Array, fixed: Columns, exposure: Exposure, soft: SoftEdges) -> Statistics:
    """The sampler's statistics for `dlmtree`'s model, y = fixed gamma + T c + noise."""
    adjusted = _profile(y, fixed, exposure, soft, np.ones(len(y)), len(y) / FIXED_EFFECT_VARIANCE)
    return _statistics(adjusted.information, adjusted.unadjusted, len(y), len(soft.edges))


def working_statistics(
    about: Point, exposure: Exposure, soft: SoftEdges, unit: float
) -> Statistics:
    """The sampler's statistics for the working response `about` a point, divided by `unit`.

    The weights count as scaled to a mean of 1, so that sigma is in the response's units. The fixed
    effects have flat priors, but their mean level has `dlmtree`'s: under a flat prior for that too,
    nothing would hold a lone root's effect in bounds.
    """
    working, fit, fixed = about.working(), about.covariates, about.likelihood.covariates
    is_fixed, scale = np.arange(fixed.width) < fixed.fixed, working.weights.mean()
    # The fixed effects would be eliminated again, so only a latent process stays in the response.
    latent = fixed.quickest @ (fit.coefficients[0] * ~is_fixed)
    response = working.response(about.effect + latent) / unit
    adjusted = _profile(response, fixed, exposure, soft, working.weights, fit.penalty * scale)
    # A prior for one combination of the fixed effects adds a term of rank one.
    level = is_fixed * (fixed.transposed @ np.full(len(response), 1 / len(response)))
    solved = adjusted.covariates.solve(level)
    variance = FIXED_EFFECT_VARIANCE / working.weights.sum() + level @ solved
    levels = solved @ adjusted.cross
    sums = (adjusted.information + np.outer(levels, levels) / variance) / scale
    stats = _statistics(
        sums, adjusted.unadjusted / scale, len(response) - fixed.fixed, len(soft.edges)
    )
    return stats._replace(known_variance=1 / float(scale) if is_known(fit.family) else 0.0)

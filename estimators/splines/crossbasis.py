"""Cross-bases, the other columns of a spline model, and the effects of a linear model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dgps import Covariate, Dataset, Exposure
from dgps.families import Array
from estimators.base import Effects, Estimate, Fitted
from estimators.splines.bases import Basis, quantile_spline

MAX_LEVELS = 500


@dataclass(frozen=True, eq=False)
class CrossBasis:
    """Column (v, l) is the sum over lags of value(x at that lag)[v] * lag[that lag, l]."""

    value: Basis
    lag: Array

    def design(self, exposure: Exposure) -> Array:
        return self.combine(windows(self.value, exposure))

    def combine(self, lagged: Array) -> Array:
        """From `windows` to the design (rows, v * l)."""
        rows, df, lags = lagged.shape
        return (lagged.reshape(rows * df, lags) @ self.lag).reshape(rows, -1)

    def contrasts(self, grid: Array, reference: float) -> Array:
        """(grid, lags, v * l): the surface against the reference is this times the coefficients."""
        centred = self.value(grid) - self.value(np.array([reference], dtype=np.float64))
        return np.einsum("gv,jl->gjvl", centred, self.lag).reshape(len(grid), len(self.lag), -1)


def windows(value: Basis, exposure: Exposure) -> Array:
    """The exposure basis at each row's history, (rows, v, lags)."""
    return np.ascontiguousarray(value(exposure.series)[exposure.positions].transpose(0, 2, 1))


def covariate_basis(covariate: Covariate) -> Basis:
    values = covariate.values
    if covariate.discrete:
        present = np.unique(values)
        return lambda codes: (codes[:, None] == present[1:]).astype(np.float64)
    if covariate.kind == "linear":
        return lambda x: ((x - values.mean()) / (values.std() or 1.0))[:, None]
    return quantile_spline(values, covariate.df)


def too_large(data: Dataset, columns: int, clusters: bool = True) -> str | None:
    """Why the adjustment and `columns` more cannot be fitted. Without `clusters`, those go free."""
    columns += 1
    for name, item in data.covariates.items():
        if item.kind == "cluster" and not clusters:
            continue
        columns += (
            len(item.levels) - 1 if item.discrete else 1 if item.kind == "linear" else item.df
        )
        if len(item.levels) > MAX_LEVELS:
            return (
                f"it fits {name!r} as fixed effects, and {len(item.levels):,} levels are more "
                f"than the limit of {MAX_LEVELS}"
            )
    if columns >= data.n:
        return f"{data.n} rows are too few for a basis of {columns} columns"
    return None


class Adjustment:
    """The intercept and the covariates, which come first in every design."""

    def __init__(self, data: Dataset) -> None:
        self.bases = {name: covariate_basis(item) for name, item in data.covariates.items()}
        blocks = [self.bases[name](item.values) for name, item in data.covariates.items()]
        self.design = np.hstack([np.ones((data.n, 1)), *blocks])
        self.spans = spans(dict(zip(self.bases, blocks, strict=True)), 1)


def spans(blocks: Mapping[str, Array], start: int) -> dict[str, slice]:
    """The columns that each block takes when they stand side by side from `start`."""
    edges = start + np.cumsum([0, *(block.shape[1] for block in blocks.values())])
    return {name: slice(edges[i], edges[i + 1]) for i, name in enumerate(blocks)}


@dataclass(frozen=True, eq=False)
class LinearFit(Fitted):
    """Coefficients for the adjustment and then for each cross-basis, with Wald intervals."""

    adjustment: Adjustment
    crossbases: Mapping[str, CrossBasis]
    coefficients: Array
    covariance: Array
    record: Mapping[str, Any]

    @cached_property
    def _spans(self) -> dict[str, slice]:
        rows = {name: cb.contrasts(np.zeros(1), 0.0)[0] for name, cb in self.crossbases.items()}
        return self.adjustment.spans | spans(rows, self.adjustment.design.shape[1])

    def _estimate(self, name: str, contrasts: Array) -> Estimate:
        span = self._spans[name]
        variance = np.sum((contrasts @ self.covariance[span, span]) * contrasts, axis=-1)
        return Estimate.normal(contrasts @ self.coefficients[span], np.sqrt(variance.clip(min=0)))

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        contrasts = self.crossbases[exposure].contrasts(grid, reference)
        return Effects(
            self._estimate(exposure, contrasts.sum(axis=1)), self._estimate(exposure, contrasts)
        )

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate:
        basis = self.adjustment.bases[name]
        return self._estimate(name, basis(values) - basis(np.array([reference], dtype=np.float64)))

    def diagnostics(self) -> Mapping[str, Any]:
        return self.record

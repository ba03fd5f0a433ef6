"""The cross-basis DLNMs in NumPy."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg

from dgps import Dataset, Exposure, Family
from dgps.dataset import used_values
from dgps.families import Array
from estimators.adjustment.design import Adjustment
from estimators.base import Fitted
from estimators.dlnm.settings import Dimensions
from estimators.dlnm.sizes import lag_basis, orthonormal, value_basis
from estimators.regression import glm
from estimators.regression.fitted import LinearFit
from estimators.regression.nested import as_guess, fit_together
from estimators.regression.strata import conditioned, strata_of
from estimators.splines.bases import RANK_TOLERANCE
from estimators.splines.crossbasis import CrossBasis
from estimators.splines.margins import Margin


def natural_crossbasis(name: str, exposure: Exposure, dimensions: Dimensions) -> CrossBasis:
    value, lag = value_basis(exposure, dimensions[0]), lag_basis(exposure, dimensions[1])
    if value is None or lag is None:
        raise glm.RankDeficient(f"a {dimensions} cross-basis for {name!r} is not of full rank")
    return CrossBasis(value, lag)


def fixed_crossbasis(exposure: Exposure, value: Margin, lag: Margin) -> CrossBasis:
    """The lag margin gains an intercept, and loses what the lags are too few to tell apart."""
    lags, basis = (
        np.array(exposure.lags, dtype=np.float64),
        orthonormal(value, used_values(exposure)),
    )
    if basis is None:
        raise glm.RankDeficient("the exposure's basis is not of full rank")
    return CrossBasis(basis, linalg.orth(np.c_[np.ones(len(lags)), lag(lags)], RANK_TOLERANCE))


def _beside(fixed: Array, values: Array, exposure: Exposure, shapes: Array) -> Array:
    """`fixed`, then each lag shape's sum over the history of each column of `values`.

    As many shapes as lags must be the identity.
    """
    size, lags = fixed.shape[1], np.arange(len(shapes))
    design = np.empty((len(fixed), size + shapes.shape[1] * values.shape[1]))
    for start in range(0, len(fixed), 512):
        rows = slice(start, start + 512)
        lagged = values.take(exposure.ends[rows, None] - lags, axis=0)
        if shapes.shape[1] < len(lags):
            lagged = shapes.T @ lagged
        design[rows, :size], design[rows, size:] = fixed[rows], lagged.reshape(len(lagged), -1)
    return design


def _pilot(fixed: Array, data: Dataset) -> Array:
    """A first guess at the candidates' predictor."""
    start = glm.starting_predictor(data)
    with suppress(glm.RankDeficient), warnings.catch_warnings(action="ignore"):
        return as_guess(glm.fit_glm(fixed, data, start, tolerance=1e-4).predictor, data, start)
    return start


class NativeEngine:
    def __init__(self, data: Dataset) -> None:
        self.data = conditioned(data)
        self.adjustment = Adjustment(self.data)

    def _natural(self, dimensions: Mapping[str, Dimensions]) -> dict[str, CrossBasis]:
        return {
            k: natural_crossbasis(k, self.data.exposures[k], df) for k, df in dimensions.items()
        }

    def _design(self, bases: Mapping[str, CrossBasis]) -> Array:
        blocks = [basis.design(self.data.exposures[name]) for name, basis in bases.items()]
        return np.hstack([self.adjustment.design, *blocks])

    def search(
        self, current: Mapping[str, Dimensions], target: str, candidates: Sequence[Dimensions]
    ) -> Array:
        data, exposure = self.data, self.data.exposures[target]
        fixed = self._design(self._natural({k: df for k, df in current.items() if k != target}))
        found = {df: lag_basis(exposure, df) for df in sorted({df for _, df in candidates})}
        lag_bases = {df: basis for df, basis in found.items() if basis is not None}
        scores, size = np.full((len(candidates), 2), np.nan), fixed.shape[1]
        if not lag_bases:
            return scores
        # Every candidate's columns combine those of one cross-basis with all the lag shapes.
        shapes = linalg.orth(np.hstack(list(lag_bases.values())), 1e-12)
        if shapes.shape[1] == len(shapes):
            shapes = np.eye(len(shapes))
        start, left = _pilot(fixed, data), glm.residual_df(data, size)
        for value_df in sorted({df for df, _ in candidates}):
            own = {
                index: np.kron(shapes.T @ lag_bases[lag_df], np.eye(df))
                for index, (df, lag_df) in enumerate(candidates)
                if df == value_df and lag_df in lag_bases and df * lag_df < left
            }
            if not own or (value := value_basis(exposure, value_df)) is None:
                continue
            design = _beside(fixed, value(exposure.series), exposure, shapes)
            fits, start = fit_together(design, size, list(own.values()), data, start)
            residual_df = left - np.array([item.shape[1] for item in own.values()])
            dispersion = np.where(data.family is Family.BERNOULLI, 1, fits[:, 1] / residual_df)
            scores[list(own)] = np.c_[glm.log_likelihood(data, fits[:, 0]), dispersion]
        return scores

    def fit(self, dimensions: Mapping[str, Dimensions]) -> Fitted:
        return self._fit(
            self._natural(dimensions), {"df": {k: list(df) for k, df in dimensions.items()}}
        )

    def fit_margins(
        self, margins: Mapping[str, tuple[Margin, Margin]], record: dict[str, Any]
    ) -> LinearFit:
        bases = {k: fixed_crossbasis(self.data.exposures[k], *pair) for k, pair in margins.items()}
        return self._fit(bases, record)

    def _fit(self, bases: Mapping[str, CrossBasis], record: dict[str, Any]) -> LinearFit:
        data, design = self.data, self._design(bases)
        fit = glm.fit_glm(design, data, glm.starting_predictor(data), tolerance=1e-16)
        weights = data.family.variance(data.family.mean(fit.predictor))
        dispersion = glm.dispersion(data, fit.predictor, design.shape[1])
        factor = glm.factorise(glm.weighted_gram(design, weights, strata_of(data)))
        covariance = dispersion * glm.solve(factor, np.eye(design.shape[1]))
        record = record | {"dispersion": dispersion}
        return LinearFit(self.adjustment, bases, fit.coefficients, covariance, record)

"""The cross-basis DLNMs in NumPy."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg

from dgps import Exposure
from dgps.dataset import used_values
from dgps.families import Array
from estimators.dlnm.settings import Dimensions
from estimators.dlnm.sizes import (
    lag_basis,
    natural_margins,
    orthonormal,
    value_basis,
    value_columns,
)
from estimators.regression import glm
from estimators.regression.columns import Columns
from estimators.regression.dispersion import Rule, from_pearson
from estimators.regression.fitted import BasisFit
from estimators.regression.linear_model import LinearModel
from estimators.regression.nested import as_guess, fit_together
from estimators.regression.profile import row_blocks
from estimators.regression.working import log_likelihood, starting_predictor
from estimators.splines.bases import RANK_TOLERANCE
from estimators.splines.crossbasis import CrossBasis
from estimators.splines.margins import Margin


def natural_crossbasis(name: str, exposure: Exposure, dimensions: Dimensions) -> CrossBasis:
    value, lag = value_basis(exposure, dimensions[0]), lag_basis(exposure, dimensions[1])
    if value is None or lag is None:
        raise glm.RankDeficient(f"a {dimensions} cross-basis for {name!r} is not of full rank")
    return CrossBasis(value, lag, natural_margins(exposure, *dimensions))


def fixed_crossbasis(exposure: Exposure, value: Margin, lag: Margin) -> CrossBasis:
    """Make both margins orthonormal. The lag's is reduced to full rank."""
    lags = np.array(exposure.lags, dtype=np.float64)
    basis = orthonormal(value, used_values(exposure))
    if basis is None:
        raise glm.RankDeficient("the exposure's basis is not of full rank")
    return CrossBasis(basis, linalg.orth(lag.with_intercept(lags), RANK_TOLERANCE), (value, lag))


def _pool(values: Array, exposure: Exposure, shapes: Array) -> Array:
    """Each lag shape's sum over the history of each column of `values`.

    If there are as many shapes as lags, they must be the identity.
    """
    lags = np.arange(len(shapes))
    if shapes.shape[1] == len(lags):
        return values.take(exposure.positions, axis=0).reshape(len(exposure.ends), -1)
    pool = np.empty((len(exposure.ends), shapes.shape[1], values.shape[1]))
    for rows in row_blocks(len(pool), 512):
        np.matmul(shapes.T, values.take(exposure.ends[rows, None] - lags, axis=0), out=pool[rows])
    return pool.reshape(len(pool), -1)


class NativeEngine(LinearModel):
    def _natural(self, dimensions: Mapping[str, Dimensions]) -> dict[str, CrossBasis]:
        exposures = self.data.exposures
        return {k: natural_crossbasis(k, exposures[k], df) for k, df in dimensions.items()}

    def _first_guess(self, fixed: Columns) -> Array:
        """The predictor of the model without the exposure that is searched."""
        start = starting_predictor(self.data)
        failures = (glm.RankDeficient, FloatingPointError)
        with suppress(*failures), warnings.catch_warnings(action="ignore"):
            fit = glm.GLM(self.data, fixed, np.empty((self.data.n, 0)), tolerance=1e-2)
            return as_guess(fit.predictor, self.data, start)
        return start

    def search(
        self, current: Mapping[str, Dimensions], target: str, candidates: Sequence[Dimensions]
    ) -> Array:
        data, exposure = self.data, self.data.exposures[target]
        others = self._natural({k: df for k, df in current.items() if k != target})
        fixed = self.adjustment.beside(self.columns(others)) if others else self.adjustment
        lag_sizes = sorted({df for _, df in candidates})
        lag_bases = {df: b for df in lag_sizes if (b := lag_basis(exposure, df)) is not None}
        scores = np.full((len(candidates), 2), np.nan)
        if not lag_bases:
            return scores
        # Every candidate's columns combine those of one cross-basis with all the lag shapes.
        shapes = linalg.orth(np.hstack(list(lag_bases.values())), 1e-12)
        if shapes.shape[1] == len(shapes):
            shapes = np.eye(len(shapes))
        start, rows_left = self._first_guess(fixed), data.n - fixed.fixed
        for value_df in sorted({df for df, _ in candidates}):
            combinations = {
                index: np.kron(shapes.T @ lag_bases[lag_df], np.eye(df))
                for index, (df, lag_df) in enumerate(candidates)
                if df == value_df and lag_df in lag_bases and df * lag_df < rows_left
            }
            if not combinations or (values := value_columns(exposure, value_df)) is None:
                continue
            models = list(combinations.values())
            pool = _pool(values, exposure, shapes)
            fits, start = fit_together(data, fixed, pool, models, start)
            residual_df = rows_left - np.array([model.shape[1] for model in models])
            dispersion = from_pearson(data.family, fits[:, 1], residual_df)
            scores[list(combinations)] = np.c_[log_likelihood(data, fits[:, 0]), dispersion]
        return scores

    def fit(self, dimensions: Mapping[str, Dimensions]) -> BasisFit:
        record = {"df": {name: list(df) for name, df in dimensions.items()}}
        return self._fit(self._natural(dimensions), record)

    def fit_margins(
        self, margins: Mapping[str, tuple[Margin, Margin]], record: dict[str, Any]
    ) -> BasisFit:
        bases = {k: fixed_crossbasis(self.data.exposures[k], *pair) for k, pair in margins.items()}
        return self._fit(bases, record)

    def _fit(self, bases: Mapping[str, CrossBasis], record: dict[str, Any]) -> BasisFit:
        surface = self.columns(bases)

        def fit_and_criterion() -> tuple[glm.GLM, float]:
            fit = glm.GLM(self.data, self.adjustment, surface, tolerance=2e-9)
            return fit, fit.deviance

        return self.fitted(bases, self.at_best_size(fit_and_criterion), Rule.PEARSON, record)

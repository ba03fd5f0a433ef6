"""The cross-basis DLNMs in NumPy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from dgps import Dataset, Exposure
from dgps.dataset import used_values
from dgps.families import Array
from estimators.adjustment.design import Adjustment
from estimators.base import Fitted
from estimators.dlnm.settings import Dimensions
from estimators.dlnm.sizes import lag_basis, orthonormal, value_basis
from estimators.regression import glm
from estimators.regression.fitted import LinearFit
from estimators.splines.bases import RANK_TOLERANCE
from estimators.splines.crossbasis import CrossBasis, windows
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


class NativeEngine:
    def __init__(self, data: Dataset) -> None:
        self.data, self.adjustment = data, Adjustment(data)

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
        lag_bases = {df: lag_basis(exposure, df) for df in {df for _, df in candidates}}
        scores = np.full((len(candidates), 2), np.nan)
        start = glm.starting_predictor(data)
        for value_df in sorted({df for df, _ in candidates}):
            if (value := value_basis(exposure, value_df)) is None:
                continue
            lagged = windows(value, exposure)
            for index, (df, lag_df) in enumerate(candidates):
                columns = fixed.shape[1] + df * lag_df
                if df != value_df or (lag := lag_bases[lag_df]) is None or columns >= data.n:
                    continue
                design = np.hstack([fixed, CrossBasis(value, lag).combine(lagged)])
                try:
                    fit = glm.fit_glm(design, data, start, tolerance=1e-9)
                except glm.RankDeficient:
                    continue
                # The neighbouring candidate's fit is a good start, unless it has run off.
                if np.ptp(fit.predictor) < 15:
                    start = fit.predictor
                dispersion = glm.dispersion(data, fit.predictor, columns)
                scores[index] = glm.log_likelihood(data, fit.deviance), dispersion
        return scores

    def fit(self, dimensions: Mapping[str, Dimensions]) -> Fitted:
        return self._fit(
            self._natural(dimensions), {"df": {k: list(df) for k, df in dimensions.items()}}
        )

    def fit_margins(
        self, margins: Mapping[str, tuple[Margin, Margin]], record: dict[str, Any]
    ) -> Fitted:
        bases = {k: fixed_crossbasis(self.data.exposures[k], *pair) for k, pair in margins.items()}
        return self._fit(bases, record)

    def _fit(self, bases: Mapping[str, CrossBasis], record: dict[str, Any]) -> Fitted:
        data, design = self.data, self._design(bases)
        fit = glm.fit_glm(design, data, glm.starting_predictor(data), tolerance=1e-16)
        weights = data.family.variance(data.family.mean(fit.predictor))
        dispersion = glm.dispersion(data, fit.predictor, design.shape[1])
        factor = glm.factorise(glm.weighted_gram(design, weights))
        covariance = dispersion * glm.solve(factor, np.eye(design.shape[1]))
        record = record | {"dispersion": dispersion}
        return LinearFit(self.adjustment, bases, fit.coefficients, covariance, record)

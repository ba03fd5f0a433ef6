"""The cross-basis search in NumPy."""

from collections.abc import Mapping, Sequence

import numpy as np

from dgps import Dataset, Exposure
from dgps.families import Array
from estimators.adjustment.design import Adjustment
from estimators.base import Fitted
from estimators.dlnm.settings import Dimensions
from estimators.dlnm.sizes import lag_basis, value_basis
from estimators.regression import glm
from estimators.regression.fitted import LinearFit
from estimators.splines.crossbasis import CrossBasis, windows


def natural_crossbasis(name: str, exposure: Exposure, dimensions: Dimensions) -> CrossBasis:
    value, lag = value_basis(exposure, dimensions[0]), lag_basis(exposure, dimensions[1])
    if value is None or lag is None:
        raise glm.RankDeficient(f"a {dimensions} cross-basis for {name!r} is not of full rank")
    return CrossBasis(value, lag)


class NativeEngine:
    def __init__(self, data: Dataset) -> None:
        self.data, self.adjustment = data, Adjustment(data)

    def _design(self, dimensions: Mapping[str, Dimensions]) -> tuple[Array, dict[str, CrossBasis]]:
        exposures = self.data.exposures
        bases = {k: natural_crossbasis(k, exposures[k], size) for k, size in dimensions.items()}
        blocks = [basis.design(exposures[name]) for name, basis in bases.items()]
        return np.hstack([self.adjustment.design, *blocks]), bases

    def search(
        self, current: Mapping[str, Dimensions], target: str, candidates: Sequence[Dimensions]
    ) -> Array:
        data, exposure = self.data, self.data.exposures[target]
        fixed, _ = self._design({name: size for name, size in current.items() if name != target})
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
        data, (design, bases) = self.data, self._design(dimensions)
        fit = glm.fit_glm(design, data, glm.starting_predictor(data), tolerance=1e-16)
        weights = data.family.variance(data.family.mean(fit.predictor))
        dispersion = glm.dispersion(data, fit.predictor, design.shape[1])
        factor = glm.factorise(glm.weighted_gram(design, weights))
        covariance = dispersion * glm.solve(factor, np.eye(design.shape[1]))
        record = {"df": {k: list(size) for k, size in dimensions.items()}, "dispersion": dispersion}
        return LinearFit(self.adjustment, bases, fit.coefficients, covariance, record)

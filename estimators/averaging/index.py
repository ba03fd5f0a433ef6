"""The check that the lags act one by one, against a curve of the exposure's weighted mean."""

import warnings

import numpy as np

from dgps import Dataset
from estimators.ace.estimator import CumulativeExposureDLNM
from estimators.ace.fitted import FittedIndex
from estimators.ace.model import IndexModel
from estimators.quadratic.likelihood import TableModel
from estimators.regression.covariates import wide_factor_as_strata
from estimators.regression.expansion import Likelihood, Solution
from estimators.regression.glm import RankDeficient
from estimators.regression.noise import Noise

LEAST_GAIN = 20.0
"""The gain in AIC for which the additive surface is given up."""


def better_index(
    data: Dataset, model: TableModel, additive: Solution, noise: Noise, seed: int
) -> tuple[FittedIndex, float] | None:
    """The fit of `ace-dlnm` and its gain in AIC, if that is far better than the `additive` one.

    Both deviances have the `model`'s covariates and noise, and the larger dispersion.
    """
    method = CumulativeExposureDLNM(noise=noise)
    has_one_lag = all(len(exposure.lags) == 1 for exposure in data.exposures.values())
    if has_one_lag or wide_factor_as_strata(data) is not data or method.refusal(data):
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            index = FittedIndex.of(
                IndexModel(data, noise, method.value_knots, method.lag_knots), seed
            )
        except (RankDeficient, np.linalg.LinAlgError, FloatingPointError):
            return None
        fit = index.linear.profile.fit
        df = index.linear.point.fit.df - index.model.adjustment.fixed
        theirs = Likelihood(model.data, model.adjustment, lambda beta: fit.surface @ beta).at(
            fit.beta, df
        )
    ours = model.likelihood.at(*additive)
    gain = (ours.deviance - theirs.deviance) / max(ours.dispersion, theirs.dispersion)
    gain += 2 * (additive.df - df)
    if not gain > LEAST_GAIN:
        return None
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        warnings.warn(message, category, stacklevel=1)
    return index, gain

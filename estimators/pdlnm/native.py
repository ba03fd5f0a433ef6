"""The penalised cross-bases, and their fit."""

import numpy as np

from dgps import Dataset, Exposure
from dgps.families import Array
from estimators.interface.base import Fitted
from estimators.regression.covariates import spans
from estimators.regression.dispersion import Rule
from estimators.regression.linear_model import LinearModel
from estimators.regression.noise import Noise
from estimators.regression.reml import Penalty, Point, minimise_reml
from estimators.splines.bases import p_spline
from estimators.splines.crossbasis import CrossBasis


def _diagonalise(count: int, drop: int) -> tuple[Array, Array]:
    """The second-difference penalty without its first `drop` columns: eigenvalues up to 1."""
    differences = np.diff(np.eye(count), 2, axis=0)[:, drop:]
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[: 2 - drop] = 0
    return values / (values[-1] or 1.0), vectors


def _late_columns(lag_df: int, share: float) -> int:
    """How many lag columns a ridge shrinks. At least two, so that no line is unpenalised."""
    return min(max(int(share * lag_df + 1e-9), 2), lag_df) if share else 0


def _crossbasis(
    exposure: Exposure, value_df: int, lag_df: int, lag_ridge: float
) -> tuple[CrossBasis, list[Array]]:
    """Each margin is rotated to its penalty's eigenvectors, which makes those two diagonal."""
    lags = np.array(exposure.lags, dtype=np.float64)
    lag_df = min(lag_df, len(lags))
    value = p_spline(exposure.series.min(), exposure.series.max(), value_df + 1)
    lag = np.eye(lag_df) if lag_df < 4 else p_spline(lags[0], lags[-1], lag_df)(lags)
    (a, value_rotation), (b, lag_rotation) = _diagonalise(value_df + 1, 1), _diagonalise(lag_df, 0)
    basis = CrossBasis(lambda x: value(x)[:, 1:] @ value_rotation, lag @ lag_rotation)
    late = lag_rotation[lag_df - _late_columns(lag_df, lag_ridge) :]
    ridge = np.kron(np.eye(value_df), late.T @ late).astype(np.float64)
    penalties = np.diag(np.repeat(a, lag_df)), np.diag(np.tile(b, value_df)), ridge
    return basis, [penalty for penalty in penalties if penalty.any()]


def fit(data: Dataset, value_df: int, lag_df: int, lag_ridge: float, noise: Noise) -> Fitted:
    model, bases, blocks = LinearModel(data, noise), {}, {}
    for name, exposure in model.data.exposures.items():
        bases[name], blocks[name] = _crossbasis(exposure, value_df, lag_df, lag_ridge)
    columns = spans({name: basis.size for name, basis in bases.items()})
    penalties = [Penalty(span, block) for name, span in columns.items() for block in blocks[name]]
    surface = model.columns(bases)

    def fit_and_criterion() -> tuple[Point, float]:
        point = minimise_reml(model, surface, penalties)
        return point, 2 * point.score

    best = model.at_best_size(fit_and_criterion)
    strata = model.adjustment.wide
    record = {
        "edf": best.fit.df - (strata.stop - strata.start),
        "smoothing": np.exp(best.rho).tolist(),
    }
    return model.fitted(bases, best.fit, Rule.FLETCHER, record)

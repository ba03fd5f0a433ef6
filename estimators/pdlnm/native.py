"""The penalised cross-bases, and the covariance of their coefficients."""

import numpy as np

from dgps import Dataset, Exposure, Family
from dgps.families import Array
from estimators.adjustment.design import Adjustment, spans
from estimators.base import Fitted
from estimators.pdlnm.reml import Penalty, minimise_reml
from estimators.regression import glm
from estimators.regression.fitted import LinearFit
from estimators.regression.strata import conditioned
from estimators.splines.bases import p_spline
from estimators.splines.crossbasis import CrossBasis


def _diagonalise(count: int, drop: int) -> tuple[Array, Array]:
    """The second-difference penalty without its first `drop` columns: eigenvalues up to 1."""
    differences = np.diff(np.eye(count), 2, axis=0)[:, drop:]
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[: 2 - drop] = 0
    return values / (values[-1] or 1.0), vectors


def _late_columns(lag_df: int, share: float) -> int:
    """How many lag columns a ridge shrinks. Two at least leave no straight line unpenalised."""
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


def fit(data: Dataset, value_df: int, lag_df: int, lag_ridge: float) -> Fitted:
    data = conditioned(data)
    adjustment = Adjustment(data)
    terms = {
        name: _crossbasis(item, value_df, lag_df, lag_ridge)
        for name, item in data.exposures.items()
    }
    bases = {name: basis for name, (basis, _) in terms.items()}
    blocks = {name: basis.design(data.exposures[name]) for name, basis in bases.items()}
    design = np.hstack([adjustment.design, *blocks.values()])
    places = spans(blocks, adjustment.design.shape[1])
    penalties = [Penalty(span, block) for name, span in places.items() for block in terms[name][1]]

    best = minimise_reml(design, data, penalties)
    edf = design.shape[1] - float(np.sum(best.inverse * best.penalty))
    scale = glm.dispersion(data, best.fit.predictor, edf)
    if data.family is not Family.BERNOULLI:
        # Fletcher's correction of the Pearson estimate, which mgcv reports.
        mean = data.family.mean(best.fit.predictor)
        skew = data.family.variance_slope(mean) * (data.outcome - mean) / data.family.variance(mean)
        scale /= 1 + max(-0.9, float(skew.mean()))
    record = {"dispersion": scale, "edf": edf, "smoothing": np.exp(best.rho).tolist()}
    return LinearFit(adjustment, bases, best.fit.coefficients, scale * best.inverse, record)

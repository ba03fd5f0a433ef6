"""Performance measures with Monte Carlo standard errors (MCSEs).

`errors` is (R replicates, P grid points). What needs more replicates than there are is NaN, not 0.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ALPHA = 0.05


class Measure(NamedTuple):
    value: float = np.nan
    mcse: float = np.nan


def mean(per_replicate: Array) -> Measure:
    """The mean over replicates, whose MCSE is sd / sqrt(R)."""
    count = len(per_replicate)
    if count < 2:
        return Measure(float(per_replicate[0])) if count else Measure()
    return Measure(float(per_replicate.mean()), float(per_replicate.std(ddof=1) / np.sqrt(count)))


def is_rate(metric: str) -> bool:
    return any(word in metric for word in ("coverage", "declared", "recall"))


def least_mcse(per_replicate: Array) -> float:
    """A rate that is 0, or 1, in all R replicates has no spread, yet is not known exactly.

    It gets 1 / (R + 1), the MCSE that it would have if one more had gone the other way.
    """
    is_at_an_end = len(per_replicate) > 1 and (
        not per_replicate.any() or (per_replicate == 1).all()
    )
    return 1 / (len(per_replicate) + 1) if is_at_an_end else 0.0


def rate(per_replicate: Array) -> Measure:
    """The `mean` of shares from 0 to 1, with at least the `least_mcse`."""
    value, mcse = mean(per_replicate)
    return Measure(value, max(mcse, least_mcse(per_replicate)))


def rmse(mse: Array) -> Measure:
    """The RMSE, from each replicate's MSE. By the delta method, MCSE = MCSE(MSE) / (2 RMSE)."""
    value, mcse = mean(mse)
    return Measure(float(np.sqrt(value)), float(mcse / (2 * np.sqrt(value))) if value else mcse)


def mse_of_mean_rmse(mse: Array) -> Array:
    """From MSEs (groups, R), pseudo-values (R,) whose `rmse` is the mean of the groups' RMSEs.

    They linearise that mean, so the MCSEs computed from them are its delta-method MCSEs.
    """
    if not mse.size:
        return mse[0]
    roots = np.sqrt(mse.mean(axis=1, keepdims=True))
    return np.asarray(roots.mean() * np.mean(mse / np.where(roots, roots, 1), axis=0))


def _jackknife(deleted: Array) -> float:
    return float(np.sqrt((len(deleted) - 1) * deleted.var())) if len(deleted) > 2 else np.nan


def bias_and_variance(bias: Array, spread: Array, alignment: Array) -> tuple[Measure, Measure]:
    """Squared bias and variance, averaged over the grid, with delete-one jackknife MCSEs.

    With b the mean error `bias` and c = errors - b, replicate r has the `spread` mean(c[r]^2) and
    the `alignment` mean(c[r] b). Deleting it leaves the mean error b - c[r] / (R - 1) and the
    variance (R V - R mean(c[r]^2) / (R - 1)) / (R - 1), so the jackknife takes linear time.
    """
    if (count := len(spread)) < 2:
        return Measure(), Measure()
    bias2, variance = float(np.mean(bias**2)), float(spread.mean())
    deleted_bias2 = bias2 - 2 * alignment / (count - 1) + spread / (count - 1) ** 2
    deleted_variance = count * (variance - spread / (count - 1)) / (count - 1)
    bias2_mcse, variance_mcse = _jackknife(deleted_bias2), _jackknife(deleted_variance)
    return Measure(bias2, bias2_mcse), Measure(variance, variance_mcse)


def interval_score(lower: Array, upper: Array, truth: Array) -> Array:
    """The width, plus 2 / alpha times the distance by which it misses. Lower is better."""
    return upper - lower + 2 / ALPHA * np.maximum(np.maximum(lower - truth, truth - upper), 0)


def rmse_difference(first: Array, second: Array) -> Measure:
    """RMSE(first) - RMSE(second), from the mean squared errors of the same replicates."""
    a, b = np.sqrt(mean(first).value), np.sqrt(mean(second).value)
    influence = first / (2 * a or 1.0) - second / (2 * b or 1.0)
    return Measure(float(a - b), mean(influence).mcse)


def rmse_ratio(first: Array, second: Array) -> Measure:
    """RMSE(first) / RMSE(second), from the mean squared errors of the same replicates.

    Its log is half the difference of two log means; the MCSE counts their covariance.
    """
    a, b = mean(first).value, mean(second).value or np.nan
    ratio = float(np.sqrt(a / b))
    return Measure(ratio, ratio * mean(first / (a or np.nan) - second / b).mcse / 2)


def ratio_of_means(first: Array, second: Array) -> Measure:
    """mean(first) / mean(second), of the same replicates, by the delta method."""
    denominator = mean(second).value or np.nan
    ratio = mean(first).value / denominator
    return Measure(ratio, mean(first - ratio * second).mcse / denominator)


def independent_ratio(first: Measure, second: Measure) -> Measure:
    """first / second for two separate studies, by the delta method."""
    if not (first.value > 0 and second.value > 0):
        return Measure()
    ratio = first.value / second.value
    relative_mcse = float(np.hypot(first.mcse / first.value, second.mcse / second.value))
    return Measure(ratio, ratio * relative_mcse)

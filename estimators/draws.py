"""Estimates and intervals from posterior draws."""

from collections.abc import Iterable

import numpy as np

from dgps.families import Array
from estimators.base import Estimate


def summarise(draws: Array) -> Estimate:
    """Posterior means and quantiles over the last axis."""
    ordered = np.sort(draws, axis=-1)
    limits = []
    for probability in (0.025, 0.975):
        index, fraction = divmod(probability * (draws.shape[-1] - 1), 1)
        low, high = ordered[..., int(index)], ordered[..., int(index) + 1]
        limits.append(low + fraction * (high - low))
    return Estimate(draws.mean(axis=-1), limits[0], limits[1], draws.std(axis=-1, ddof=1))


def summarise_lags(draws: Iterable[Array]) -> Estimate:
    """A surface (values, lags), from each lag's draws (values, draws)."""
    by_lag, fields = list(map(summarise, draws)), ("value", "lower", "upper", "se")
    value, lower, upper, se = (np.column_stack([getattr(e, k) for e in by_lag]) for k in fields)
    return Estimate(value, lower, upper, se)


def resampled(held: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` positions among the `held` draws, none repeated until all have been used."""
    return np.resize(rng.permutation(held), count)

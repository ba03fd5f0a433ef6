"""The distribution of the surfaces' coefficients: normal, or known by its draws."""

from dataclasses import dataclass, replace

import numpy as np

from dgps.families import Array
from estimators.interface.base import Estimate
from estimators.splines.crossbasis import CrossBasis


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal posterior or sampling distribution, which gives Wald intervals."""

    mean: Array
    covariance: Array

    def marginal(self, span: slice) -> "Normal":
        return Normal(self.mean[span], self.covariance[span, span])

    def times(self, matrix: np.ndarray) -> "Normal":
        """The distribution of `matrix` times the coefficients."""
        return Normal(matrix @ self.mean, matrix @ self.covariance @ matrix.T)

    def wald(self) -> float:
        """The statistic of the hypothesis that all the coefficients are zero."""
        return float(self.mean @ np.linalg.solve(self.covariance, self.mean))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """(count, coefficients). The covariance may be singular."""
        variances, axes = np.linalg.eigh(self.covariance)
        noise = rng.standard_normal((count, len(variances)))
        return self.mean + (noise * np.sqrt(variances.clip(min=0))) @ axes.T

    def effects(
        self, basis: CrossBasis, grid: Array, reference: float
    ) -> tuple[Estimate, Estimate]:
        """The cumulative curve and the surface."""
        contrasts, lag = (
            basis.centred(grid, reference),
            np.vstack([basis.lag, basis.lag.sum(axis=0)]),
        )
        # The covariance of the value basis's coefficients at each lag, and last in their sum.
        by_lag = np.einsum("albj,jl->jab", self.covariance.reshape(basis.shape * 2) @ lag.T, lag)
        se = np.sqrt(np.sum(contrasts @ by_lag * contrasts, axis=2).T.clip(min=0))
        value = contrasts @ self.mean.reshape(basis.shape) @ lag.T
        return Estimate.normal(value[:, -1], se[:, -1]), Estimate.normal(value[:, :-1], se[:, :-1])


@dataclass(frozen=True, eq=False)
class Draws:
    """An estimate `mean`, and `draws` (draws, coefficients), whose quantiles are the limits."""

    mean: Array
    draws: Array

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.draws.T))

    def marginal(self, span: slice) -> "Draws":
        return Draws(self.mean[span], self.draws[:, span])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """(count, coefficients). No draw is repeated until all have been used."""
        return self.draws[np.resize(rng.permutation(len(self.draws)), count)]

    def effects(
        self, basis: CrossBasis, grid: Array, reference: float
    ) -> tuple[Estimate, Estimate]:
        """The cumulative curve and the surface. One lag's draws are held at a time."""
        contrasts = basis.centred(grid, reference)
        by_lag = np.tensordot(basis.lag, self.draws.reshape(len(self.draws), *basis.shape).T, 1)
        lags = [summarise(contrasts @ at_lag) for at_lag in by_lag]
        fields = ("value", "lower", "upper", "se")
        surface = Estimate(*(np.column_stack([getattr(e, k) for e in lags]) for k in fields))  # type: ignore[arg-type]
        value = basis.surfaces(grid, reference, self.mean[None])[0]
        cumulative = summarise(contrasts @ by_lag.sum(axis=0))
        return with_value(cumulative, value.sum(axis=1)), with_value(surface, value)


def summarise(draws: Array) -> Estimate:
    """Posterior means, 95% limits and standard deviations, over the last axis."""
    ordered = np.sort(draws, axis=-1)
    limits = []
    for probability in (0.025, 0.975):
        index, fraction = divmod(probability * (draws.shape[-1] - 1), 1)
        low, high = ordered[..., int(index)], ordered[..., int(index) + 1]
        limits.append(low + fraction * (high - low))
    return Estimate(draws.mean(axis=-1), limits[0], limits[1], draws.std(axis=-1, ddof=1))


def with_value(summary: Estimate, value: Array) -> Estimate:
    """The draws' summary for an estimate that need not be their mean; its limits include it."""
    assert summary.lower is not None and summary.upper is not None
    lower, upper = np.minimum(summary.lower, value), np.maximum(summary.upper, value)
    return replace(summary, value=value, lower=lower, upper=upper)


def split_rhat(draws: Array) -> float:
    """The largest split R-hat of the quantities in draws (chains, draws, quantities)."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    within, between = halves.var(axis=1, ddof=1).mean(0), halves.mean(axis=1).var(axis=0, ddof=1)
    varying = within > 0
    return float(np.sqrt((half - 1) / half + np.max(between[varying] / within[varying], initial=0)))

"""Daily series whose exposures are seasonal with autoregressive noise."""

from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from dgps.base import DGP
from dgps.dataset import MAX_LAG, MAX_ROWS, Dataset, Exposure, check_size
from dgps.families import Array
from dgps.ranges import parse_grid
from dgps.scenarios.outcomes import Noise, draw, fitted_family
from dgps.subsets import WHOLE, Subset


def autoregression(innovations: Array, coefficient: float) -> Array:
    """a[t] = coefficient a[t - 1] + innovations[t] along axis 0, stationary from the start."""
    noise = innovations.copy()
    noise[0] /= np.sqrt(1 - coefficient**2)
    # A doubling scan: after the pass with shift k, each value holds its last 2k innovations.
    shift = 1
    while shift < len(noise):
        noise[shift:] += coefficient**shift * noise[:-shift]
        shift *= 2
    return noise


def lagged_effect(dgp: DGP, name: str, exposure: Exposure, subset: Subset = WHOLE) -> Array:
    """Each row's sum over lags of the true surface."""
    lags = np.array(exposure.lags, dtype=np.float64)
    total = np.empty(len(exposure.ends))
    columns = np.arange(len(lags))
    for start in range(0, len(total), 20_000):
        positions = exposure.ends[start : start + 20_000, None] - columns
        low, high = positions.min(), positions.max() + 1
        table = dgp.surface_of(name, exposure.series[low:high, None], lags, *subset)
        table = np.broadcast_to(table, (high - low, len(lags)))
        total[start : start + 20_000] = table[positions - low, columns].sum(axis=1)
    return total


class SeriesDGP(DGP):
    """The paper's daily series, for any surface: subclass it and write `surface`.

    x[t] = 20 + 12 sin(2 pi t / 365 + phase) + a[t], where a[t] = 0.8 a[t - 1] + N(0, 2^2), and
    g(mu[t]) = g(baseline) + the sum over exposures and lags of f(x[t - lag], lag).

    Parameters
    ----------
    n : int, default 5000
        The number of rows.
    max_lag : int, default 14
    family : str, default "poisson"
        Or "quasipoisson", "negative-binomial", "bernoulli" or "gaussian".
    baseline : float, optional
        The mean where the surface is zero; by default 50, or 0.2 if Bernoulli, or 0 if Gaussian.
    dispersion : float, default 1
        d in the variance: d mu (quasi-Poisson), mu + d mu^2 (negative binomial) or d (Gaussian).

    Examples
    --------
    >>> class Heat(SeriesDGP):
    ...     def surface(self, exposure, x, lags):
    ...         return 0.01 * np.maximum(x - 26, 0) * np.exp(-lags / 3)
    >>> Heat(n=1000).simulate(np.random.default_rng(1)).exposures["x"].history.shape
    (1000, 15)
    """

    correlation: ClassVar[float] = 0.5
    """The correlation between the innovations of any two exposures."""

    n: int = Field(5000, ge=10, le=MAX_ROWS)
    max_lag: int = Field(14, ge=0, le=MAX_LAG)
    family: Noise = "poisson"
    baseline: float | None = None
    dispersion: float = Field(1.0, gt=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_size(self.n, (self.max_lag + 1) * len(self.phases()))
        if self.family in ("poisson", "bernoulli") and self.dispersion != 1:
            raise ValueError(f"'dispersion' must be 1 for the {self.family} family.")
        if self.family == "quasipoisson" and self.dispersion < 1:
            raise ValueError(f"'dispersion' must be at least 1; got {self.dispersion}.")
        if not np.isfinite(self._intercept()):
            raise ValueError(f"'baseline' {self.baseline} is not a possible {self.family} mean.")
        return self

    def _intercept(self) -> float:
        default = {"bernoulli": 0.2, "gaussian": 0.0}.get(self.family, 50.0)
        mean = np.array(default if self.baseline is None else self.baseline)
        with np.errstate(all="ignore"):
            return float(fitted_family(self.family).link(mean))

    def phases(self) -> dict[str, float]:
        """The exposures, each with the phase of its seasonal cycle."""
        return {"x": 0.0}

    def grid(self, exposure: str) -> tuple[Array, float]:
        return parse_grid("0:40:0.2"), 20.0

    def simulate(self, rng: np.random.Generator) -> Dataset:
        phases, days = self.phases(), self.n + self.max_lag
        common = np.sqrt(self.correlation) * rng.standard_normal((days, 1))
        specific = np.sqrt(1 - self.correlation) * rng.standard_normal((days, len(phases)))
        angle = 2 * np.pi * np.arange(days)[:, None] / 365 + np.array(list(phases.values()))
        values = 20 + 12 * np.sin(angle) + autoregression(2 * (common + specific), 0.8)
        exposures = {
            name: Exposure.from_series(series, range(self.max_lag + 1))
            for name, series in zip(phases, values.T, strict=True)
        }
        effects = [lagged_effect(self, name, exposure) for name, exposure in exposures.items()]
        outcome = draw(self.family, self._intercept() + np.sum(effects, 0), self.dispersion, rng)
        return Dataset(outcome, exposures, fitted_family(self.family))

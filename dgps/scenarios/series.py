"""Daily series whose exposures are seasonal with autoregressive noise."""

import inspect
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


def two_root_autoregression(first: float, second: float, normals: Array) -> Array:
    """u[t] = (first + second) u[t - 1] - first second u[t - 2] + e[t], with variance 1.

    It is stationary from the start. n + 1 standard `normals` give n values.
    """
    # v[t] = u[t] - second u[t - 1] is an AR(1), and u[0] is drawn given v[0].
    inner, product = autoregression(normals[1:], first), first * second
    variance = (1 + product) / ((1 - first**2) * (1 - second**2) * (1 - product))
    start = (inner[0] + second * normals[0] / np.sqrt(1 - second**2)) / (1 - product)
    inner[0] = start * np.sqrt(1 - second**2)
    return autoregression(inner, second) / np.sqrt(variance)


def is_built_in_setting(dgp: DGP, key: str) -> bool:
    """Whether `key` is a setting of ours, and not a name that a user's subclass has declared."""
    owners = (c for c in type(dgp).__mro__ if key in vars(c) or key in inspect.get_annotations(c))
    return next(owners, object).__module__.startswith("dgps.scenarios.")


def draw_series(dgp: "SeriesDGP", predictor: Array, rng: np.random.Generator) -> Array:
    """The outcomes of one unbroken series, about `predictor` plus the DGP's serial noise."""
    keys = ("serial_sd", "serial_slow_root", "serial_quick_root")
    if all(is_built_in_setting(dgp, key) for key in keys) and dgp.serial_sd:
        normals = rng.standard_normal(len(predictor) + 1)
        noise = two_root_autoregression(dgp.serial_slow_root, dgp.serial_quick_root, normals)
        predictor = predictor + dgp.serial_sd * noise
    return draw(dgp.family, predictor, dgp.dispersion, rng)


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
    g(mu[t]) = g(baseline) + the sum over exposures and lags of f(x[t - lag], lag) + u[t].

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
    serial_sd : float, default 0
        The standard deviation of u, a stationary Gaussian AR(2) on the link scale.
    serial_slow_root, serial_quick_root : float, default 0.97 and 0.3
        a and b in u[t] = (a + b) u[t - 1] - a b u[t - 2] + e[t]. A subclass that declares any of
        these three names keeps its own meaning for it, and has no u.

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
    serial_sd: float = Field(0.0, ge=0)
    serial_slow_root: float = Field(0.97, gt=-1, lt=1)
    serial_quick_root: float = Field(0.3, gt=-1, lt=1)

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
        outcome = draw_series(self, self._intercept() + np.sum(effects, 0), rng)
        return Dataset(outcome, exposures, fitted_family(self.family))

"""The latent process: its states in time, and their precision matrix Q."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dgps.families import Array
from estimators.regression.serial.jumps import NO_JUMPS, Innovations, Jumps

_LONGEST_GAP = 2000
_STATES_FOR_A_ROW = 10


@dataclass(frozen=True, eq=False)
class States:
    """A state of u for each of the `times`, which are those of the rows and of the gaps between.

    Row i has the state `of_row[i]`. `age` counts a state's predecessors in its run, up to 2. Runs
    are independent: a new one starts after a gap of over 2,000 steps, or after the longest gaps if
    filling them all would give over 10 states for a row.
    """

    times: Array
    of_row: NDArray[np.intp]
    age: NDArray[np.intp]

    @classmethod
    def of(cls, row_times: Array) -> "States":
        distinct, where = np.unique(np.round(row_times - row_times.min()), return_inverse=True)
        gaps = np.diff(distinct).astype(np.intp)
        ordered = np.sort(gaps)
        beyond = ordered[np.cumsum(ordered) > _STATES_FOR_A_ROW * len(row_times)]
        starts_run = np.r_[True, gaps > min(_LONGEST_GAP, beyond.min(initial=_LONGEST_GAP + 1) - 1)]
        observed = np.cumsum(np.where(starts_run, 1, np.r_[1, gaps])) - 1
        states = np.arange(observed[-1] + 1)
        run = np.searchsorted(observed[starts_run], states, side="right") - 1
        since_start = states - observed[starts_run][run]
        return cls(
            distinct[starts_run][run] + since_start, observed[where], since_start.clip(max=2)
        )

    def __len__(self) -> int:
        return len(self.times)

    @property
    def indicators(self) -> Any:
        """(rows, states), sparse."""
        rows = len(self.of_row)
        return sparse.csr_array(
            (np.ones(rows), self.of_row, np.arange(rows + 1)), (rows, len(self))
        )


def _lagged(u: Array) -> Array:
    """(3, states): u[t], u[t - 1] and u[t - 2], with 0 before the first."""
    padded = np.r_[0.0, 0.0, u]
    return np.array([u, padded[1:-1], padded[:-2]])


@dataclass(frozen=True, eq=False)
class Autoregression:
    """(1 - r1 B)(1 - r2 B) u[t] is white noise, for the `roots` r and the step back in time B.

    But for any `jumps`, it is stationary with var(u[t]) = `sd`^2 = `variance` x the dispersion.
    """

    states: States
    roots: tuple[float, float]
    variance: float
    sd: float = np.nan
    jumps: Jumps = NO_JUMPS

    @cached_property
    def _innovation(self) -> tuple[Array, Array]:
        """The weights of u[t], u[t - 1] and u[t - 2] in each state's, and its variance."""
        a1, a2 = sum(self.roots), -self.roots[0] * self.roots[1]
        correlation = a1 / (1 - a2)
        shares = np.cumprod([1, 1 - correlation**2, 1 - a2**2])
        by_age = np.array([[1, 1, 1], [0, -correlation, -a1], [0, 0, -a2]])
        variances = (self.variance * shares).take(self.states.age) + self.jumps.added_variances
        return by_age.take(self.states.age, axis=1), variances

    @cached_property
    def whitening(self) -> Array:
        """(3, states): the weights of u[t], u[t - 1] and u[t - 2] in a unit innovation."""
        weights, variances = self._innovation
        return weights / np.sqrt(variances)

    def _with_innovations(self, moments: Array) -> Array:
        """From E u u' in the layout of `bands`, E u[t - k] e[t] for the unit innovations e."""
        products = np.zeros_like(moments)
        for j, k in np.ndindex(3, 3):
            end = moments.shape[1] - (shift := min(j, k))
            products[j, shift:] += self.whitening[k, shift:] * moments[abs(j - k), :end]
        return products

    def innovations(self, u: Array, covariances: Array) -> Innovations:
        """From an estimate of u and its posterior `covariances`, both for a dispersion of 1."""
        weights, variances = self._innovation
        posterior = np.sum(self.whitening * self._with_innovations(covariances), axis=0)
        return Innovations(np.sum(weights * _lagged(u), axis=0) ** 2, variances, 1 - posterior)

    def whitening_gradient(self, u: Array, covariances: Array) -> Array:
        """Of E u' Q u - log |Q| over that posterior, with respect to `whitening`."""
        lagged = _lagged(u)
        half = self._with_innovations(covariances) + lagged * np.sum(self.whitening * lagged, 0)
        half[0] -= 1 / self.whitening[0]
        return 2 * half

    @cached_property
    def bands(self) -> Array:
        """(3, states): Q[t, t], Q[t, t - 1] and Q[t, t - 2]."""
        now, last, before = self.whitening
        bands = now * self.whitening
        bands[0, :-1] += last[1:] ** 2
        bands[0, :-2] += before[2:] ** 2
        bands[1, :-1] += last[1:] * before[1:]
        return bands

    @property
    def log_determinant(self) -> float:
        """Of Q."""
        return 2 * float(np.log(self.whitening[0]).sum())

    def precision_times(self, u: Array) -> Array:
        """Q u, along the last axis."""
        product = self.bands[0] * u
        for k in (1, 2):
            product[..., k:] += self.bands[k, k:] * u[..., :-k]
            product[..., :-k] += self.bands[k, k:] * u[..., k:]
        return product

    def diagnostics(self) -> dict[str, Any]:
        roots = sorted(self.roots, reverse=True)
        return {"noise_sd": self.sd, "noise_roots": roots, "noise_jumps": len(self.jumps.states)}

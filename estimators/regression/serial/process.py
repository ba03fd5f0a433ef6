"""The latent process: its states in time, and their precision matrix Q."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dgps.families import Array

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


@dataclass(frozen=True, eq=False)
class Autoregression:
    """(1 - r1 B)(1 - r2 B) u[t] is white noise, for the `roots` r and the step back in time B.

    It is stationary, with var(u[t]) = `variance` times the dispersion. `sd` is that of u[t].
    """

    states: States
    roots: tuple[float, float]
    variance: float
    sd: float = np.nan

    @cached_property
    def whitening(self) -> Array:
        """(3, states): the weights of u[t], u[t - 1] and u[t - 2] in a unit innovation."""
        a1, a2 = sum(self.roots), -self.roots[0] * self.roots[1]
        correlation = a1 / (1 - a2)
        shares = np.cumprod([1, 1 - correlation**2, 1 - a2**2])
        by_age = np.array([[1, 1, 1], [0, -correlation, -a1], [0, 0, -a2]])
        return (by_age / np.sqrt(self.variance * shares)).take(self.states.age, axis=1)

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
        return {"noise_sd": self.sd, "noise_roots": sorted(self.roots, reverse=True)}

"""Outbreaks that are too abrupt or too tall for the rest of the process.

Under the model, the estimate e of an innovation of variance v has the variance s v, for a share s
that the data determine. So z = e / sqrt(s v) is standard normal (Harvey and Koopman 1992). Where
|z| peaks above 5, there is a *jump*: the likelihood is greatest with (z^2 - 1) v / s more variance
there. That is spread over the steps around it, in proportion to 0.8^distance. They then say little
about the exposure, and no longer inflate the noise of all the others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgps import Dataset
from dgps.families import Array

_LARGEST_Z, _DECAY, _REACH = 5.0, 0.8, 60
_LEAST_SHARE = 1e-3
"""A smaller s may be lost in rounding."""
_FLOOR = 1e-8
"""Every innovation gets this share of the largest jump, so that Q can still be factorised."""
_EXTREME_SHARE = 0.001


class Innovations(NamedTuple):
    """For each state: e^2 and v, in units of the dispersion, and s."""

    squares: Array
    variances: Array
    shares: Array


def extreme_rows(data: Dataset) -> NDArray[np.bool_]:
    """The rows with an exposure beyond its 0.1th or 99.9th percentile at some lag."""
    extreme = np.zeros(data.n, np.bool_)
    for exposure in data.exposures.values():
        low, high = np.quantile(exposure.series, [_EXTREME_SHARE, 1 - _EXTREME_SHARE])
        so_far = np.r_[0, np.cumsum((exposure.series < low) | (exposure.series > high))]
        extreme |= so_far[exposure.ends + 1] > so_far[exposure.ends + 1 - len(exposure.lags)]
    return extreme


@dataclass(frozen=True, eq=False)
class Jumps:
    """The `states` that have one, and the variance that they add to each innovation."""

    states: frozenset[int] = frozenset()
    added_variances: Array | float = 0.0

    def updated(self, innovations: Innovations, barred: NDArray[np.intp]) -> "Jumps":
        """With any more among these `innovations`, but for the states `barred`; or else itself."""
        shares = np.maximum(innovations.shares, _LEAST_SHARE)
        z2 = innovations.squares / (innovations.variances * shares)
        is_jump = (z2 > _LARGEST_Z**2) & (z2 >= np.roll(z2, 1)) & (z2 >= np.roll(z2, -1))
        is_jump[barred] = False
        if not is_jump.any():
            return self
        sizes = np.where(is_jump, (z2 - 1) * innovations.variances / shares, 0)
        decay = _DECAY ** np.abs(np.arange(-_REACH, _REACH + 1))
        added = np.convolve(sizes, decay / decay.sum())[_REACH:-_REACH] + _FLOOR * sizes.max()
        states = self.states.union(np.flatnonzero(is_jump).tolist())
        return Jumps(states, self.added_variances + added)


NO_JUMPS = Jumps()

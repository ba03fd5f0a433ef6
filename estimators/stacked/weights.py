"""A stack's weights: its priors, less what blocked cross-validation holds against a member.

Good members predict almost equally well even where their curves differ, so weights that minimise
the prediction error are mostly noise. A member loses weight only for being clearly worse.
"""

from collections.abc import Sequence

import numpy as np

from dgps.families import Array
from dgps.subsets import Rows

_DOUBT, _NOISE = 2.0, 5.0
"""Of a member's loss over the best one's, this many standard errors are forgiven: the first by its
spread over the blocks, or if that is less, the second by what noise alone could make of it."""
_TEMPER = 4.0
"""Each further so much of the loss divides the weight by e."""
_LEAST_CHANCE = 0.02


def given_absence(priors: Array, absent: Sequence[float | None]) -> Array:
    """The priors, after some members have given a probability that there is no effect.

    The others assume an effect, so they keep only the probability that there is one.
    """
    knows = np.array([chance is not None for chance in absent])
    if not knows.any():
        return priors
    chance = np.average([p for p in absent if p is not None], weights=priors[knows])
    return priors * np.where(knows, 1.0, max(1 - chance, _LEAST_CHANCE))


def weights(errors: Array, blocks: Sequence[Rows], priors: Array) -> Array:
    """From each member's `errors` on rows that it has not seen, (rows, members), in noise units."""

    def standard_error(by_row: Array) -> Array:
        sums = np.array([by_row[rows].sum(axis=0) for rows in blocks])
        return np.sqrt(len(sums) * sums.var(axis=0, ddof=len(sums) > 1))

    best = errors[:, [np.sum(errors**2, axis=0).argmin()]]
    losses, noise = errors**2 - best**2, 2 * best * (errors - best)
    forgiven = np.minimum(_DOUBT * standard_error(losses), _NOISE * standard_error(noise))
    found = priors * np.exp(-np.maximum(losses.sum(axis=0) - forgiven, 0) / _TEMPER)
    return found / found.sum()

"""A stack's weights: its priors, less what blocked cross-validation holds against a member.

Good members predict almost equally well even where their curves differ, so weights that minimise
the prediction error are mostly noise. A member loses weight only for being clearly worse.
"""

from collections.abc import Sequence

import numpy as np

from dgps.families import Array

_DOUBT = 2.0
"""The standard errors of a member's loss over the best one's that are forgiven."""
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


def weights(losses: Array, priors: Array) -> Array:
    """From the `losses` (blocks, members), which are squared errors in units of the noise."""
    differences = losses - losses[:, [losses.sum(axis=0).argmin()]]
    error = np.sqrt(len(losses) * differences.var(axis=0, ddof=len(losses) > 1))
    found = priors * np.exp(-np.maximum(differences.sum(axis=0) - _DOUBT * error, 0) / _TEMPER)
    return found / found.sum()

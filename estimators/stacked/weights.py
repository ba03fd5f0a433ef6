"""A stack's weights: its prior weights, lowered for members that cross-validate badly.

Good members predict almost equally well even where their curves differ, so weights that minimise
the prediction error are mostly noise. A member loses weight only for being clearly worse.
"""

from collections.abc import Sequence

import numpy as np

from dgps.families import Array
from dgps.subsets import Rows

_BLOCK_ERRORS, _NOISE_ERRORS = 2.0, 5.0
_LOSS_SCALE = 4.0
_LEAST_EFFECT_PROBABILITY = 0.02


def downweight_by_null_probability(
    priors: Array, null_probabilities: Sequence[float | None]
) -> Array:
    """Multiply by max(1 - p, 0.02) the prior of each member that assumes an effect.

    p is the prior-weighted mean probability of no effect, among the members that give one.
    """
    gives_one = np.array([p is not None for p in null_probabilities])
    if not gives_one.any():
        return priors
    null = np.average([p for p in null_probabilities if p is not None], weights=priors[gives_one])
    return priors * np.where(gives_one, 1.0, max(1 - null, _LEAST_EFFECT_PROBABILITY))


def weights(errors: Array, blocks: Sequence[Rows], priors: Array) -> Array:
    """weight = prior x exp(-max(excess loss - allowance, 0) / 4), scaled to a sum of 1.

    `errors` are the members' standardised errors on held-out rows, (rows, members). The excess
    loss is a member's sum of squares less the best member's. The allowance is 2 standard errors of
    that, or if it is less, 5 of the part that is due to noise. Both are taken over the `blocks`.
    """

    def standard_error(by_row: Array) -> Array:
        sums = np.array([by_row[rows].sum(axis=0) for rows in blocks])
        return np.sqrt(len(sums) * sums.var(axis=0, ddof=len(sums) > 1))

    best = errors[:, [np.sum(errors**2, axis=0).argmin()]]
    excess, noise = errors**2 - best**2, 2 * best * (errors - best)
    allowance = np.minimum(
        _BLOCK_ERRORS * standard_error(excess), _NOISE_ERRORS * standard_error(noise)
    )
    unscaled = priors * np.exp(-np.maximum(excess.sum(axis=0) - allowance, 0) / _LOSS_SCALE)
    return unscaled / unscaled.sum()

"""Which methods can be told apart, when the scenarios are taken as a sample of all that might be.

A method is compared with each other one by a paired t test over the scenarios. Holm's correction
over its comparisons makes its interval hold its true rank with a probability of at least 95%.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from analysis.measures.metrics import ALPHA, Array


class Differences(NamedTuple):
    """Each method's loss less each other's, as arrays (methods, methods).

    `mean` is over the scenarios, `reach` is the half-width of its 95% interval, and `separated`
    says that the two differ, after correcting for the row's other comparisons.
    """

    mean: Array
    reach: Array
    separated: np.ndarray


def _holm(p_values: Array) -> np.ndarray:
    order, rejected = np.argsort(p_values), np.zeros(len(p_values), bool)
    passes = p_values[order] <= ALPHA / np.arange(len(order), 0, -1)
    rejected[order] = np.logical_and.accumulate(passes)
    return rejected


def differences(losses: Array) -> Differences:
    """From `losses` (scenarios, methods). One scenario separates nothing."""
    count, methods = losses.shape
    gaps, separated = losses[:, :, None] - losses[:, None], np.zeros((methods, methods), bool)
    mean = gaps.sum(axis=0) / (count or np.nan)
    if count < 2:
        return Differences(mean, np.full_like(mean, np.nan), separated)
    se = gaps.std(axis=0, ddof=1) / np.sqrt(count)
    p_values = 2 * special.stdtr(count - 1, -np.abs(mean) / np.maximum(se, 1e-9))
    for row, others in enumerate(~np.eye(methods, dtype=bool)):
        separated[row, others] = _holm(p_values[row, others])
    return Differences(mean, special.stdtrit(count - 1, 1 - ALPHA / 2) * se, separated)


def ranks(losses: Array, incomplete: np.ndarray) -> dict[str, np.ndarray]:
    """Each method's `rank` by its mean loss, and that rank's limits `rank_low` and `rank_high`.

    `tied_rank` is shared by a method and those next after it that it is not separated from.
    Methods that are `incomplete` come after all the others, and are ranked among themselves.
    """
    names = ("rank", "rank_low", "rank_high", "tied_rank")
    columns, before = {name: np.zeros(len(incomplete), int) for name in names}, 0
    for block in (np.flatnonzero(~incomplete), np.flatnonzero(incomplete)):
        block = block[np.argsort(losses[:, block].sum(axis=0), kind="stable")]
        separated, leader = differences(losses[:, block]).separated, 0
        for place, method in enumerate(block):
            leader = place if separated[leader, place] else leader
            low, high = (
                separated[place, :place].sum(),
                len(block) - 1 - separated[place, place:].sum(),
            )
            for name, value in zip(names, (place, low, high, leader), strict=True):
                columns[name][method] = before + value + 1
        before += len(block)
    return columns

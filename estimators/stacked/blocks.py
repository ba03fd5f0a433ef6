"""The blocks of rows that cross-validation leaves out."""

import numpy as np

from dgps import Dataset
from dgps.subsets import Rows

_LEAST_ROWS, _FEWEST_BLOCKS, _MOST_BLOCKS = 28, 20, 400


def _units(data: Dataset, order: Rows, size: int) -> Rows:
    """A code for each row, shared by rows that must be left out together."""
    clusters = [term for term in data.covariates.values() if term.kind == "cluster"]
    for factor in filter(None, [*sorted(clusters, key=lambda term: len(term.levels)), data.strata]):
        if len(np.unique(factor.codes)) >= _FEWEST_BLOCKS:
            return factor.codes
    exposure = next(iter(data.exposures.values()))
    starts = np.r_[True, np.diff(exposure.ends[order]) >= max(len(exposure.lags), 2)]
    within = np.arange(data.n) - np.maximum.accumulate(starts * np.arange(data.n))
    codes = np.empty(data.n, np.intp)
    codes[order] = np.cumsum(within % size == 0)
    return codes


def blocks(data: Dataset) -> list[Rows]:
    """Whole clusters, or else whole strata, where there are enough; otherwise stretches of time.

    A stretch is at least as long as the lags, if the data allow, and lies within one series.
    Small units that follow each other are joined.
    """
    order = np.argsort(next(iter(data.exposures.values())).ends, kind="stable")
    size = max(_LEAST_ROWS, *(len(exposure.lags) for exposure in data.exposures.values()))
    size = max(min(size, data.n // _FEWEST_BLOCKS), data.n // _MOST_BLOCKS, 1)
    units = _units(data, order, size)[order]
    _, first, where, counts = np.unique(units, True, True, True)
    block, filled, number = np.empty(len(counts), np.intp), 0, 0
    for unit in np.argsort(first):
        if filled and filled + counts[unit] > size:
            number, filled = number + 1, 0
        block[unit], filled = number, filled + counts[unit]
    by_block = np.argsort(block[where], kind="stable")
    return np.split(order[by_block], np.cumsum(np.bincount(block[where]))[:-1])

"""Rows in the order of their group and time, and which of them have an unbroken past."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dgps.families import Array
from dgps.settings import InputError

Rows = NDArray[np.intp]
_STRIDE = 1_000_000


def repeated(ticks: Array, series: Rows) -> np.ndarray:
    """Which rows have the time of an earlier row of their series. Series -1 does not count."""
    codes, distinct = pd.factorize(ticks)
    again = pd.Index(series * (len(distinct) + 1) + codes).duplicated()
    return np.asarray(again & (series >= 0) & (codes >= 0))


def group_slices(groups: Rows) -> list[slice]:
    """Of rows that are in order of their `groups`."""
    edges = np.r_[0, np.flatnonzero(np.diff(groups)) + 1, len(groups)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


@dataclass(frozen=True, eq=False)
class Timeline:
    """A table's rows in order of group and time.

    `rows` are positions in the table. `ticks` are their times on one axis, with a jump between
    groups that no lag can span.
    """

    rows: Rows
    ticks: NDArray[np.int64]

    @classmethod
    def of(cls, rows: Rows, groups: Rows, steps: Array | Rows) -> "Timeline":
        gaps, changes = np.diff(steps[rows]), np.diff(groups[rows])
        if ((changes < 0) | ((changes == 0) & (gaps < 0))).any():
            rows = rows[np.lexsort((steps[rows], groups[rows]))]
            gaps, changes = np.diff(steps[rows]), np.diff(groups[rows])
        ticks = np.zeros(len(rows), np.int64)
        ticks[1:] = np.where(changes, _STRIDE, np.minimum(gaps, _STRIDE))
        return cls(rows, ticks.cumsum(out=ticks))

    def refuse_repeats(self, dates: pd.Series, advice: Callable[[], str]) -> None:
        for at in np.flatnonzero(np.diff(self.ticks) == 0)[:1]:
            first, second = dates.index[self.rows[at : at + 2]]
            raise InputError(
                f"column {dates.name!r}, rows {first} and {second}: the date "
                f"{str(dates.iloc[self.rows[at]])!r} is repeated {advice()}."
            )

    def windows(self, values: Array, lags: range) -> tuple[Array, Rows]:
        """The values that are present, in order; and where each row's first lag is among them.

        That is -1 for a row that lacks any of its lags. Rows are those of the table.
        """
        series, ticks, ends = values[self.rows], self.ticks, np.full(len(values), -1)
        if not (present := np.isfinite(series)).all():
            series, ticks = series[present], ticks[present]
        span = len(lags) - 1
        whole = span + np.flatnonzero(ticks[span:] - ticks[: max(len(ticks) - span, 0)] == span)
        if 0 in lags:
            ends[self.rows[present][whole + lags[0]]] = whole
        else:
            owners = np.searchsorted(self.ticks, times := ticks[whole] + lags[0])
            has_row = self.ticks.take(owners, mode="clip") == times
            ends[self.rows[owners[has_row]]] = whole[has_row]
        return series, ends

    def mean(self, values: Array, lags: range) -> Array:
        """Each row's mean of `values` over `lags`, or NaN if any of them is missing."""
        series, ends = self.windows(values, lags)
        sums = np.convolve(series, np.ones(len(lags))) if len(series) else series
        return np.asarray(np.append(sums / len(lags), np.nan)[ends])

    def onward_mean(self, values: Array, lags: range) -> Array:
        """Each row's mean of the `values` that follow it by `lags`, or NaN if any is missing."""
        return self.mean(values, range(-lags[-1], 1 - lags[0]))

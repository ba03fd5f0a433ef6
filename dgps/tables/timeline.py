"""Rows in the order of their group and time, and which of them have an unbroken past."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dgps.families import Array
from dgps.settings import InputError

Rows = NDArray[np.intp]


def repeated(ticks: Array, series: Rows) -> np.ndarray:
    """Which rows have the time of an earlier row of their series. Series -1 does not count."""
    again = pd.DataFrame({"series": series, "tick": ticks}).duplicated().to_numpy()
    return np.asarray(again & (series >= 0) & ~np.isnan(ticks))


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
        order = np.lexsort((steps[rows], groups[rows]))
        rows, stride = rows[order], 1_000_000
        gaps = np.minimum(np.diff(steps[rows]), stride)
        distances = np.where(np.diff(groups[rows]), stride, gaps)
        return cls(rows, np.cumsum(np.r_[0, distances][: len(rows)]).astype(np.int64))

    def refuse_repeats(self, dates: pd.Series, advice: str) -> None:
        for at in np.flatnonzero(np.diff(self.ticks) == 0)[:1]:
            first, second = dates.index[self.rows[at : at + 2]]
            raise InputError(
                f"column {dates.name!r}, rows {first} and {second}: the date "
                f"{str(dates.iloc[self.rows[at]])!r} is repeated {advice}."
            )

    def windows(self, values: Array, lags: range) -> tuple[Array, Rows]:
        """The values that are present, in order; and where each row's first lag is among them.

        That is -1 for a row that lacks any of its lags. Rows are those of the table.
        """
        present = np.isfinite(values[self.rows])
        ticks, ends = self.ticks[present], np.full(len(values), -1)
        first = np.searchsorted(ticks, self.ticks - lags[-1])
        last = np.searchsorted(ticks, self.ticks - lags[0], side="right")
        ends[self.rows] = np.where(last - first == len(lags), last - 1, -1)
        return values[self.rows][present], ends

    def mean(self, values: Array, lags: range) -> Array:
        """Each row's mean of `values` over `lags`, or NaN if any of them is missing."""
        series, ends = self.windows(values, lags)
        means, whole = np.full(len(values), np.nan), ends >= 0
        means[whole] = sum(series[ends[whole] - k] for k in range(len(lags))) / len(lags)
        return means

    def onward_mean(self, values: Array, lags: range) -> Array:
        """Each row's mean of the `values` that follow it by `lags`, or NaN if any is missing."""
        return self.mean(values, range(-lags[-1], 1 - lags[0]))

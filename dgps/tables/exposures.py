"""A table's exposures, and each row's history of them."""

import numpy as np
import pandas as pd

from dgps.dataset import Exposure, check_size
from dgps.families import Array
from dgps.ranges import parse_lags
from dgps.tables.layout import Layout
from dgps.tables.model import TableModel
from dgps.tables.odd_values import is_code
from dgps.tables.table import Table, complain
from dgps.tables.timeline import Rows
from dgps.tables.values import Values
from dgps.transforms import SCALES

_DUST = 1e-5
"""As a share of the largest value, up to 100. Packing in 16 bits errs by about that."""


def _lag_columns(table: Table, model: TableModel, name: str) -> list[str] | None:
    """An exposure's column for each lag, or None if it is a series that has to be lagged.

    They are those that the model lists, or else a full set named like x_lag1, x_l1 or x1.
    """
    exposure = model.exposure[name]
    if exposure.columns or exposure.column:
        return exposure.columns
    lags, plain = parse_lags(exposure.lags), table.find(name) is not None
    for word in ("lag",) if plain else ("lag", "l", ""):
        names = [f"{name} {word}{lag}" for lag in lags]
        if plain and lags[0] == 0 and len(lags) > 1 and table.find(names[0]) is None:
            names[0] = name
        if all(table.find(column) is not None for column in names):
            return names
    return None


def _without_dust(values: Values, name: str) -> pd.Series:
    """Packed weather data, such as ERA5's rain, have tiny values of either sign in place of 0."""
    column = values.numbers(name)
    if not 0 < -column.min() < _DUST * min(column.max(), 100):
        return column
    values.notes.append(f"In {column.name!r}, values as near 0 as {column.min():.3g} count as 0.")
    return column.mask(column.abs() <= -2 * column.min(), 0.0)


class ExposureColumns:
    """A table's exposures: each is a series to be lagged, or has a column for each lag."""

    def __init__(self, values: Values, model: TableModel) -> None:
        self.lags = {name: parse_lags(spec.lags) for name, spec in model.exposure.items()}
        self.wide = {name: _lag_columns(values.table, model, name) for name in model.exposure}
        self.columns = {
            name: [_without_dust(values, x) for x in self.wide[name] or [spec.column or name]]
            for name, spec in model.exposure.items()
        }
        for name, spec in model.exposure.items():
            for column in self.columns[name] if spec.scale else ():
                scale = SCALES[str(spec.scale)]
                bad = column.notna().to_numpy() & ~scale.is_defined(column.to_numpy())
                zero = "; for zeros, use log1p or sqrt" if column.min() == 0 else ""
                if is_code(least := column.min()):
                    flag = values.missing_flag(column, [f"{least:.7g}"])
                    zero = f". If it marks a missing value, give {flag}"
                complain(
                    column, bad, f"has no {spec.transform}, which needs values {scale.domain}{zero}"
                )
        self.series = {k: columns[0] for k, columns in self.columns.items() if not self.wide[k]}
        self._windows: dict[str, tuple[Array, Rows]] = {}

    def drop_incomplete_histories(self, layout: Layout) -> None:
        for name, columns in self.columns.items():
            if self.wide[name]:
                span = f"{columns[0].name!r} to {columns[-1].name!r}"
                layout.notes.append(f"The lags of {name!r} are the columns {span}.")
                lacking = np.any([column.isna() for column in columns], axis=0)
            else:
                self._windows[name] = layout.timeline.windows(
                    columns[0].to_numpy(), self.lags[name]
                )
                lacking = self._windows[name][1] < 0
            layout.drop(lacking, f"an incomplete history of {name!r}")

    def on(self, rows: Rows) -> dict[str, Exposure]:
        """The exposures of some of the rows that have complete histories."""
        check_size(len(rows), sum(map(len, self.lags.values())))
        exposures = {}
        for name, lags in self.lags.items():
            if name in self.series:
                series, ends = self._windows[name]
                exposures[name] = Exposure(series, ends[rows], lags)
            else:
                history = np.column_stack([x.to_numpy()[rows] for x in self.columns[name]])
                exposures[name] = Exposure.from_history(history, lags)
        return exposures

    def histories(self, name: str, layout: Layout) -> Array:
        """Every row's exposure at each lag, (rows, lags). An incomplete history has NaN."""
        check_size(len(layout.keep), len(lags := self.lags[name]))
        if self.wide[name]:
            return np.column_stack(self.columns[name])
        series, ends = layout.timeline.windows(self.series[name].to_numpy(), lags)
        history = np.full((len(ends), len(lags)), np.nan)
        history[ends >= 0] = series[ends[ends >= 0, None] - np.arange(len(lags))]
        return history

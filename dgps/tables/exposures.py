"""A table's exposures, and each row's history of them."""

import numpy as np

from dgps.dataset import Exposure, check_size
from dgps.families import Array
from dgps.ranges import parse_lags
from dgps.tables.layout import Layout
from dgps.tables.model import TableModel
from dgps.tables.table import Table, complain
from dgps.tables.timeline import Rows
from dgps.tables.values import Values
from dgps.transforms import SCALES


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


class ExposureColumns:
    """A table's exposures: each is a series to be lagged, or has a column for each lag."""

    def __init__(self, values: Values, model: TableModel) -> None:
        self.lags = {name: parse_lags(spec.lags) for name, spec in model.exposure.items()}
        self.wide = {name: _lag_columns(values.table, model, name) for name in model.exposure}
        self.columns = {
            name: [values.numbers(title) for title in self.wide[name] or [spec.column or name]]
            for name, spec in model.exposure.items()
        }
        for name, spec in model.exposure.items():
            for column in self.columns[name] if spec.scale else ():
                scale = SCALES[str(spec.scale)]
                bad = column.notna().to_numpy() & ~scale.is_defined(column.to_numpy())
                zero = "; for zeros, use log1p or sqrt" if column.min() == 0 else ""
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

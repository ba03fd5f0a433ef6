"""A table's covariates and its effect modifier: first as columns, and then on the rows used."""

from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from dgps.dataset import YEAR, Covariate, Dataset
from dgps.families import Array
from dgps.modifier import MAX_LEVELS, Modifier
from dgps.ranges import parse_lags
from dgps.settings import InputError, unknown
from dgps.subsets import determines
from dgps.tables.layout import WEEKDAYS, Layout, is_calendar_part
from dgps.tables.model import CovariateModel, ModifierModel
from dgps.tables.timeline import Rows
from dgps.tables.values import in_order, label


def factor(name: str, labels: pd.Series, reference: str | None = None) -> Covariate:
    """A categorical covariate, whose first level is the `reference`."""
    levels = in_order(labels.unique())
    if set(levels) <= set(WEEKDAYS):
        levels.sort(key=WEEKDAYS.index)
    if reference is not None:
        if reference not in levels:
            raise InputError(f"covariate {name!r}: {unknown('level', reference, levels[:50])}")
        levels.sort(key=lambda level: level != reference)
    codes = pd.Categorical(labels).set_categories(levels).codes
    return Covariate(codes.astype(np.float64), "categorical", levels=tuple(levels))


def _column(name: str, spec: CovariateModel, layout: Layout) -> pd.Series:
    """A column, its mean over lags, or a part of the date. A season's days start with a year."""
    if spec.kind == "season":
        dates = layout.dates(f"the season {name!r}")
        first_year = pd.Timestamp(year=dates.min().year, month=1, day=1, tz=dates.dt.tz)
        return ((dates - first_year) / pd.Timedelta(days=1)).rename(name)
    if spec.calendar:
        read = layout.calendar_labels if spec.discrete else layout.calendar
        return read(spec.calendar, f"covariate {name!r}").rename(name)
    if spec.discrete:
        return layout.values.labels(spec.column or name)
    numbers = layout.values.numbers(spec.column or name)
    if spec.lags != "0:0":
        means = layout.timeline.mean(numbers.to_numpy(), parse_lags(spec.lags))
        return pd.Series(means, numbers.index, name=numbers.name)
    return numbers


class CovariateColumn(NamedTuple):
    """A covariate's `values` on all the table's rows, and the labels of any factor that it is `by`.

    `wanted` are the rows before any were dropped for missing values.
    """

    name: str
    spec: CovariateModel
    values: pd.Series
    by: pd.Series | None
    wanted: Rows

    @classmethod
    def read(cls, name: str, spec: CovariateModel, layout: Layout) -> "CovariateColumn":
        values, by = _column(name, spec, layout), layout.labels(spec.by) if spec.by else None
        if by is not None and spec.discrete:
            crossed = by.astype("string") + ", " + values.astype("string")
            values, by = crossed.astype(object).rename(name), None
        return cls(name, spec, values, by, layout.timeline.rows)

    @property
    def columns(self) -> list[pd.Series]:
        return [self.values] if self.by is None else [self.values, self.by]

    def _df(self, layout: Layout) -> Any:
        if (rate := self.spec.df_a_year) is None:
            return self.spec.df
        dates = layout.dates(f"df = {self.spec.df!r}").iloc[self.wanted]
        days = (dates.max() - dates.min()).days
        years = (days + days / max(np.ptp(layout.steps[self.wanted]), 1)) / YEAR
        df = max(round(rate * years), self.spec.b_spline_degree or 1)
        if df > 1000:
            raise InputError(f"{self.name!r} would have {df:,} df, more than the limit of 1,000.")
        layout.notes.append(f"{self.name!r} has {df} df: {rate:g} a year, over {years:.1f} years.")
        return df

    def _knots_on(self, layout: Layout) -> dict[str, Array] | None:
        if self.spec.knots != "all-rows":
            return None
        values = self.values.iloc[self.wanted].reset_index(drop=True).dropna()
        by_group = values.groupby(layout.groups[self.wanted][values.index])
        return {(layout.group_names or [""])[code]: x.to_numpy() for code, x in by_group}

    def on(self, rows: Rows, layout: Layout) -> Covariate:
        spec, used = self.spec, self.values.iloc[rows]
        if spec.discrete:
            levels = factor(self.name, used, spec.reference)
            return Covariate(levels.values, spec.kind, levels=levels.levels)
        return Covariate(
            used.to_numpy(dtype=np.float64),
            spec.kind,
            self._df(layout),
            degree=spec.b_spline_degree,
            knots_on=self._knots_on(layout),
            by=None if self.by is None else factor(self.name, self.by.iloc[rows]),
        )


def shared_level_notes(data: Dataset) -> list[str]:
    """A note for each spline by a factor whose levels have no intercepts of their own."""
    terms = data.covariates
    factors = [x for x in (*terms.values(), data.strata, data.groups) if x and x.discrete]
    return [
        f"The {len(term.by.levels)} splines of {name!r} all start from one level, as in R's "
        "ns(x):factor. For a level each, make that factor a categorical covariate too."
        for name, term in terms.items()
        if term.by and term.is_spline and len(term.by.levels) > 1
        if not any(determines(other, term.by) for other in factors)
    ]


class ModifierColumn(NamedTuple):
    """The modifier on all the table's rows: labels if it is a factor, and otherwise numbers."""

    spec: ModifierModel
    values: pd.Series
    is_factor: bool

    @classmethod
    def read(cls, spec: ModifierModel, layout: Layout) -> "ModifierColumn":
        name, numbers = spec.column, None
        if is_calendar_part(layout.values.table, name):
            is_number = spec.kind == "linear" or name not in ("hour", "weekday", "month")
            numbers = layout.calendar(name, f"the modifier {name!r}") if is_number else None
        elif spec.kind == "linear":
            numbers = layout.values.numbers(name)
        else:
            with suppress(InputError):
                numbers = layout.values.numbers(name)
        if (
            numbers is None
            or spec.kind == "categorical"
            or (not spec.kind and numbers.nunique() <= 2)
        ):
            return cls(spec, layout.labels(name), True)
        return cls(spec, numbers.rename(name), False)

    def _times(self, rows: Rows, layout: Layout) -> dict[str, float]:
        """Chosen dates, or else the first and the last, with their steps."""
        dates, steps = layout.dates("'at'").iloc[rows], self.values.iloc[rows].to_numpy()
        first, last = dates.min(), dates.max()
        wanted = [first, last]
        if self.spec.at:
            texts = pd.Series(list(map(str, self.spec.at)))
            wanted = list(pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce"))
            if not all(first <= date <= last for date in wanted):
                raise InputError(
                    f'the modifier needs dates from "{first:%Y-%m-%d}" to "{last:%Y-%m-%d}" in '
                    f"'at'; got {self.spec.at!r}."
                )
        shares = {f"{date:%Y-%m-%d}": (date - first) / (last - first) for date in wanted}
        return {text: steps.min() + share * np.ptp(steps) for text, share in shares.items()}

    def _numbers(self, values: Array) -> dict[str, float]:
        if any(isinstance(value, str) for value in self.spec.at or ()):
            raise InputError(
                f"the modifier {self.spec.column!r} is a number, so 'at' needs numbers."
            )
        low, high, at = values.min(), values.max(), cast(list[float], self.spec.at or [])
        return {f"{x:.10g}{'' if low <= x <= high else ' (extrapolated)'}": float(x) for x in at}

    def on(self, rows: Rows, layout: Layout) -> Modifier:
        name, used = self.spec.column, self.values.iloc[rows]
        exposures = tuple(self.spec.exposures) if self.spec.exposures else None
        if used.nunique() == 1:
            raise InputError(f"the modifier {name!r} is {used.iloc[0]} in every row that is used.")
        how = f"between the {used.nunique():,} levels of" if self.is_factor else "in a line with"
        layout.notes.append(f"Effects vary {how} {name!r}, whose own effect is in the model too.")
        if not self.is_factor:
            values, table = used.to_numpy(np.float64), layout.values.table
            has_dates = layout.times is not None and layout.times.dates is not None
            is_date = name == "time" and is_calendar_part(table, name) and has_dates
            at = self._times(rows, layout) if is_date else self._numbers(values)
            return Modifier(name, values, at=at, exposures=exposures)
        codes = factor(name, used)
        chosen = [label(level) for level in self.spec.at or ()]
        for level in set(chosen) - set(codes.levels):
            raise InputError(
                f"the modifier {name!r}: {unknown('level', level, codes.levels[:MAX_LEVELS])}"
            )
        at = {level: float(codes.levels.index(level)) for level in chosen}
        return Modifier(name, codes.values, codes.levels, at, exposures)

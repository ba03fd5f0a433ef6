"""From a table and its model to a `Dataset`, with an account of the rows left out."""

from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from dgps.dataset import Covariate, Dataset, used_values
from dgps.families import Array, Family
from dgps.settings import InputError
from dgps.subsets import Subset
from dgps.tables.assembling import assembled
from dgps.tables.default_model import default_covariates, default_transform
from dgps.tables.exposures import ExposureColumns
from dgps.tables.flaws import is_as_is, settled
from dgps.tables.groups import alike_groups, group_variable, lost_groups
from dgps.tables.layout import Layout, is_calendar_part
from dgps.tables.look import look
from dgps.tables.low_counts import LowCounts
from dgps.tables.model import (
    MAX_OUTCOMES,
    CovariateModel,
    ExposureModel,
    TableModel,
    between_commas,
)
from dgps.tables.outcomes import as_stated, count_scale, read_outcomes
from dgps.tables.roles import are_matched_sets, family_notes, refuse_constant_strata, unstated_sets
from dgps.tables.table import Table, complain
from dgps.tables.terms import CovariateColumn, ModifierColumn, shared_level_notes
from dgps.tables.timeline import Rows
from dgps.tables.values import Values

MIN_ROWS = 10


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table as a `Dataset`, with an account of what was done to it.

    `dropped` counts rows by the first reason that applies to each.

    `onward` serves forward attributable fractions. For each exposure that is a series, it has the
    rows (exposure, mean outcome over the lags that follow), for every time where both are known,
    even if that time's row was dropped. It has them for each outcome, overall and in each group.

    `row_numbers` and `dates` say where each of the data's rows is in the table, and on which day.
    `step` is the length of a lag, such as "7 days", if the table has times. Time is counted from
    the `first_date`. `cases` has each outcome's total, overall and in each group, over all the rows
    that are wanted, even those that were dropped. The data and `onward` have each outcome times its
    factor in `scales`, which is 1 but for a rate.

    `exposure` and `covariate` are the model's tables, with any defaults filled in.
    """

    data: Dataset
    rows_read: int
    dropped: dict[str, int]
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    onward: dict[tuple[str, Subset], Array] = field(default_factory=dict)
    row_numbers: Rows = field(kw_only=True)
    dates: np.ndarray | None = field(kw_only=True)
    step: str | None = field(kw_only=True)
    first_date: str | None = field(kw_only=True)
    scales: Array = field(kw_only=True)
    cases: dict[Subset, float] = field(kw_only=True)
    exposure: dict[str, ExposureModel] = field(kw_only=True)
    covariate: dict[str, CovariateModel] = field(kw_only=True)
    has_default_covariates: bool = field(kw_only=True)


def prepare(source: str | Path | pd.DataFrame, model: TableModel) -> Prepared:
    if not 1 <= (count := len(between_commas(model.outcome))) <= MAX_OUTCOMES:
        raise InputError(f"--outcome must name 1 to {MAX_OUTCOMES} columns; got {count}.")
    with assembled(source, model) as (table, model):
        return _Builder(table, model).build()


class _Builder:
    """Builds a `Prepared`. Its steps narrow down the layout's rows, and add notes and cautions."""

    def __init__(self, table: Table, model: TableModel) -> None:
        self.table, self.model, self.values = table, model, Values(table, model)
        self.outcomes, self.offsets = read_outcomes(self.values, model), self._offsets()
        self.exposures = ExposureColumns(self.values, model)
        self.strata = table.listed(model.strata, "strata")
        covariates = model.covariate.values()
        lagging = bool(self.exposures.series) or any(c.lags != "0:0" for c in covariates)
        named = [
            *self.strata,
            *(c.by for c in covariates),
            model.modifier and model.modifier.column,
        ]
        uses_calendar = any(c.calendar or c.df_a_year for c in covariates) or any(
            is_calendar_part(table, name) for name in named if name
        )
        # Rows with their own lags may be a dated series too, which gets the default covariates.
        may_be_series = not (model.lists_covariates or self.strata)
        self.layout = Layout(self.values, model, lagging, lagging or uses_calendar, may_be_series)
        self.notes, self.cautions = self.layout.notes, self.layout.cautions

    def build(self) -> Prepared:
        """Read the columns, drop the incomplete rows, and make a `Dataset` of the rest."""
        layout = self.layout
        model = layout.model = self._with_default_transforms()
        covariates = [CovariateColumn.read(k, spec, layout) for k, spec in model.covariate.items()]
        strata = [layout.labels(name) for name in self.strata]
        modifier = model.modifier and ModifierColumn.read(model.modifier, layout)

        outcomes = self.outcomes = as_stated(self.outcomes, layout)
        cases = self._cases()
        numeric = [
            c.column or k for k, c in model.covariate.items() if not (c.calendar or c.discrete)
        ]
        others = [self.values.numbers(name) for name in numeric]
        self.cautions += look(layout, self.exposures, outcomes, others)
        scales = self._count_scales()

        terms_needed = [*chain(*(term.columns for term in covariates)), *strata]
        self._drop_incomplete(terms_needed + ([modifier.values] if modifier else []))
        self._leave_out_low_counts(covariates, scales)
        rows = layout.kept_rows()
        self._check_rows_left(len(rows))

        exposures = self.exposures.on(rows)
        for name, exposure in exposures.items():
            _must_vary(used_values(exposure), f"the exposure {name!r}")
        stratum, terms = self._strata(strata, rows), model.covariate
        if not model.lists_covariates:
            terms = default_covariates(layout, rows, stratum)
            covariates = [CovariateColumn.read(k, spec, layout) for k, spec in terms.items()]
        outcome = self._outcome_values(rows)
        onward = {
            (name, Subset(group, key if len(outcomes) > 1 else None)): pairs
            for name, series in self.exposures.series.items()
            for (key, column), scale in zip(outcomes.items(), scales, strict=True)
            for group, pairs in _onward(layout, series, scale * column, self.exposures.lags[name])
        }
        data = Dataset(
            exposures=exposures,
            outcome=outcome * scales,
            family=self._family(outcome, stratum),
            covariates=self._varying_terms(covariates, rows),
            offset=np.sum(self.offsets, axis=0)[rows] if self.offsets else None,
            adjust={target: tuple(others) for target, others in model.adjust.items()},
            groups=_group_factor(layout, rows),
            strata=stratum,
            outcomes=tuple(outcomes) if len(outcomes) > 1 else None,
            group_variables={
                name: group_variable(self.values, name, rows, layout.groups, layout.group_names)
                for name in model.group_variables or ()
            },
            modifier=modifier.on(rows, layout) if modifier else None,
        )
        self.notes += shared_level_notes(data)
        refuse_constant_strata(data)
        self.notes += family_notes(data)
        self.notes += dict.fromkeys(self.values.notes)
        if layout.times is not None or layout.lagging:
            data = _with_times(data, layout.steps[rows] - layout.steps[rows].min())
        dates = None if layout.times is None else layout.times.dates
        return Prepared(
            data,
            len(layout.keep),
            layout.dropped,
            self.notes,
            list(dict.fromkeys(self.cautions)),
            onward,
            row_numbers=self.table.index.to_numpy()[rows],
            scales=scales,
            dates=None if dates is None else dates.to_numpy()[rows].astype("datetime64[D]"),
            step=layout.times.unit if layout.times else None,
            first_date=None if dates is None else f"{dates.min():%Y-%m-%d}",
            cases=cases,
            exposure=model.exposure,
            covariate=terms,
            has_default_covariates=not model.lists_covariates,
        )

    def _with_default_transforms(self) -> TableModel:
        """The model, with a scale for each very skewed exposure that has none."""
        tables, wanted = dict(self.model.exposure), self.layout.timeline.rows
        for name, spec in tables.items():
            values = np.ravel([x.to_numpy()[wanted] for x in self.exposures.columns[name]])
            if not spec.transform and (scale := default_transform(values[~np.isnan(values)], spec)):
                tables[name] = spec.replace(transform=scale)
        return self.model.model_copy(update={"exposure": tables})

    def _cases(self) -> dict[Subset, float]:
        layout, cases = self.layout, dict[Subset, float]()
        rows, names = layout.timeline.rows, layout.group_names
        for name, column in self.outcomes.items():
            outcome = name if len(self.outcomes) > 1 else None
            sums = np.bincount(layout.groups[rows], np.nan_to_num(column.to_numpy()[rows]))
            by_group = {None: sums.sum()} | dict(zip(names, sums, strict=False))
            cases |= {Subset(group, outcome): float(total) for group, total in by_group.items()}
        return cases

    def _drop_incomplete(self, terms: list[pd.Series]) -> None:
        """Drop the rows that lack the outcome, an offset, a history or one of the `terms`."""
        layout = self.layout
        required = [_any_of(list(self.outcomes.values())), *self.offsets, *terms]
        if self.model.gaps == "close":
            layout.drop_missing([*required, *chain(*self.exposures.columns.values())])
            layout.close_gaps()
        self.exposures.drop_incomplete_histories(layout)
        layout.drop_missing(required)
        for column in self.outcomes.values() if self.model.family != "gaussian" else ():
            self.cautions += settled(unstated_sets(column, layout), self.model)
        self.table.forget()

    def _leave_out_low_counts(self, covariates: list[CovariateColumn], scales: Array) -> None:
        layout, rows = self.layout, self.layout.kept_rows()
        is_series = self.exposures.series and layout.is_series
        if Family(self.model.family).contrast != "rr" or not is_series or len(rows) < MIN_ROWS:
            return
        offset = np.sum(self.offsets, axis=0) if self.offsets else None
        search = LowCounts(layout, rows, self.exposures.on(rows), covariates, offset)
        for (name, column), scale in zip(self.outcomes.items(), scales, strict=True):
            if not is_as_is(column.name, self.model):
                low, cautions = search.among(column, scale)
                self.outcomes[name] = column.mask(low) if low.any() else column
                self.cautions += cautions
        layout.drop(_any_of(list(self.outcomes.values())).isna(), "a count that is too low")

    def _family(self, outcome: Array, strata: Covariate | None) -> Family:
        is_poisson = self.model.family in ("poisson", "quasipoisson")
        if not (strata and is_poisson and are_matched_sets(outcome, strata)):
            return Family(self.model.family)
        self.notes.append("Each stratum has one case, so the family is conditional-logistic.")
        return Family.CONDITIONAL_LOGISTIC

    def _count_scales(self) -> Array:
        rows, is_quasi = self.layout.timeline.rows, self.model.family == "quasipoisson"
        scales = [
            count_scale(column.to_numpy()[rows], self.layout.groups[rows]) if is_quasi else 1.0
            for column in self.outcomes.values()
        ]
        for name, scale in zip(self.outcomes, scales, strict=True):
            if scale != 1:
                self.notes.append(
                    f"{name!r} is taken for a rate, and fitted as {scale:g} times its value, to "
                    "vary at least as counts do. That changes no relative risk."
                )
        return np.array(scales)

    def _outcome_values(self, rows: Rows) -> Array:
        """The outcome on the rows that are used. One of several outcomes may have gaps there."""
        outcomes = self.outcomes
        matrix = np.column_stack([column.to_numpy()[rows] for column in outcomes.values()])
        for column, values in zip(outcomes.values(), matrix.T, strict=True):
            if len(known := values[~np.isnan(values)]) < MIN_ROWS:
                raise InputError(
                    f"too few rows: the outcome {column.name!r} is known in {len(known)} of those "
                    f"that are used, and at least {MIN_ROWS} are needed."
                )
            _must_vary(known, f"the outcome {column.name!r}")
            if gaps := len(values) - len(known):
                self.notes.append(
                    f"{column.name!r} is missing in {gaps:,} of the rows that are used, which "
                    "count for the other outcomes only."
                )
        return matrix if len(outcomes) > 1 else matrix[:, 0]

    def _strata(self, parts: list[pd.Series], rows: Rows) -> Covariate | None:
        """A factor with a level for each combination of the `parts` within a group."""
        if not parts:
            return None
        codes = self.layout.groups[rows]
        for part in parts:
            part_codes, levels = pd.factorize(part.iloc[rows])
            codes = np.unique(codes * len(levels) + part_codes, return_inverse=True)[1]
        by = " by ".join(filter(None, [self.model.group, *self.strata]))
        self.notes.append(f"Rows are compared within {codes.max() + 1:,} strata, of {by}.")
        return Covariate(codes.astype(np.float64), "categorical")

    def _offsets(self) -> list[pd.Series]:
        parts = [self.values.numbers(self.model.offset)] if self.model.offset else []
        if self.model.log_offset:
            size = self.values.numbers(self.model.log_offset)
            flag = self.values.missing_flag(size, [f"{size.min():.7g}"])
            problem = f"has no logarithm. If it marks a missing value, give {flag}"
            complain(size, (size <= 0).to_numpy(), problem)
            parts.append(np.log(size))
        for part in parts if self.model.family != "gaussian" else []:
            problem = "is too large for an offset on the link scale; use 'log_offset'"
            complain(part, (part.abs() > 50).to_numpy(), problem)
        return parts

    def _check_rows_left(self, count: int) -> None:
        """Refuse too few rows, and caution about lost groups and similar names."""
        layout, last_lag = self.layout, max(lags[-1] for lags in self.exposures.lags.values())
        if count < MIN_ROWS:
            reasons = "".join(f"; {n:,} have {why}" for why, n in layout.dropped.items())
            raise InputError(
                f"too few rows: of {len(layout.keep):,}, {count} are left with lags up to "
                f"{last_lag}, and at least {MIN_ROWS} are needed{reasons}."
            )
        need = f"lags up to {last_lag} need {last_lag + 1} complete rows in a row"
        why, names = need if layout.lagging else "all have missing values", layout.group_names
        self.cautions += lost_groups(str(self.model.group), layout.groups, names, layout.keep, why)
        self.cautions += alike_groups(names)

    def _varying_terms(self, columns: list[CovariateColumn], rows: Rows) -> dict[str, Covariate]:
        """The covariates on these rows. One that is constant there is dropped, with a caution."""
        terms = {}
        for column in columns:
            if ((used := column.values.iloc[rows]) != used.iloc[0]).any():
                terms[column.name] = column.on(rows, self.layout)
            else:
                self.cautions.append(
                    f"The covariate {column.name!r} is dropped: it is {used.iloc[0]} in every row "
                    "that is used."
                )
        return terms


def _group_factor(layout: Layout, rows: Rows) -> Covariate | None:
    codes, names = layout.groups[rows].astype(np.float64), tuple(layout.group_names)
    return Covariate(codes, "categorical", levels=names) if names else None


def _with_times(data: Dataset, times: Array) -> Dataset:
    """Set the data's `time`, unless they imply it by being unbroken series that start together."""
    implied = data.times
    return data if implied is not None and (implied == times).all() else replace(data, time=times)


def _any_of(columns: list[pd.Series]) -> pd.Series:
    """A column that is missing only where all of these are."""
    if len(columns) == 1:
        return columns[0]
    return pd.concat(columns, axis=1).max(axis=1).rename(",".join(str(c.name) for c in columns))


def _onward(
    layout: Layout, exposure: pd.Series, outcome: pd.Series, lags: range
) -> list[tuple[str | None, Array]]:
    """Each time's exposure, and the mean outcome over the lags that follow it, as (times, 2).

    They are given for all groups together, under None, and then for each group.
    """
    timeline, names = layout.timeline, layout.group_names
    means = timeline.onward_mean(outcome.to_numpy(), lags)
    rows = timeline.rows[(np.isfinite(means) & exposure.notna().to_numpy())[timeline.rows]]
    pairs = np.column_stack([exposure.to_numpy()[rows], means[rows]])
    starts = np.searchsorted(layout.groups[rows], np.arange(1, len(names)))
    return [(None, pairs), *zip(names, np.split(pairs, starts), strict=False)]


def _must_vary(values: np.ndarray, what: str) -> None:
    if (values == values.flat[0]).all():
        raise InputError(f"{what} is constant: it is {values.flat[0]} in every row that is used.")

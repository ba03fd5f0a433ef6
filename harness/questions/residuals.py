"""A fit's residuals. The worker gives the linear predictor, and the driver does the rest."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from analysis.fit_report.cautions import FEWEST_ROWS
from analysis.fit_report.estimates import TableFit, Target
from analysis.measures.residuals import Indices, ResidualSeries, partial_autocorrelation
from analysis.results import RESIDUALS
from dgps import Dataset, Family
from dgps.families import Array
from dgps.subsets import outcome_rows
from dgps.tables.building import Prepared
from estimators import Fitted
from estimators.regression.negative_binomial import best_size

Predictors = Mapping[tuple[str, str | None], Array | None]
"""By estimator and outcome. None if it gives none; a fit that was never asked has no entry."""

_LEAST_VARIANCE = 1e-12
_CERTAIN = 1e-7
"""A discrete outcome this near its mean has been fitted exactly, as in a level with no events."""


def predictor_row(fitted: Fitted, data: Dataset) -> dict[str, Any]:
    """The row of `estimates/` with the linear predictor of one outcome's model, if it has one."""
    try:
        if (predictor := fitted.linear_predictor()) is not None:
            predictor = np.array(predictor, dtype=np.float64)
            if predictor.shape != (data.n,):
                raise ValueError(f"its shape is {predictor.shape}, but must be {(data.n,)}")
    except Exception as error:
        predictor, cause = None, f"{type(error).__name__}: {error}"
        warnings.warn(f"its linear_predictor() gives no residuals: {cause}", stacklevel=1)
    return {"target": Target.PREDICTOR, "numbers": predictor}


def _variance(family: Family, observed: Array, mean: Array, groups: Indices) -> Array:
    """V(mu). A negative binomial has, in each group, the size that best suits the fitted means."""
    variance = family.variance(mean).copy()
    if family == Family.NEGATIVE_BINOMIAL:
        known = np.flatnonzero(mean > 0)
        order = known[np.argsort(groups[known], kind="stable")]
        for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            deviance = partial(
                Family.deviance, outcome=observed[rows], predictor=np.log(mean[rows])
            )
            variance[rows] = best_size(observed[rows], deviance, 1e-3).variance(mean[rows])
    return variance


def _labels(codes: Indices, names: tuple[str, ...]) -> pa.Array:
    """A column of `names[codes]`; all null if there are no names."""
    indices = pa.array(codes, pa.int32()) if names else pa.nulls(len(codes), pa.int32())
    return pa.DictionaryArray.from_arrays(indices, pa.array(names, pa.string()))


class _OutcomeRows:
    """The rows where one outcome is known. All estimators' residuals share their `columns`."""

    def __init__(self, prepared: Prepared, outcome: str | None) -> None:
        data = prepared.data
        rows = outcome_rows(data)[outcome] if outcome else slice(None)
        column = data.outcomes.index(outcome) if data.outcomes else 0
        self.family, self.observed = data.family, data.outcome.reshape(data.n, -1)[rows, column]
        self.scale = prepared.scales[column]
        self.zeros = np.zeros(len(self.observed), np.intp)
        self.groups = data.groups.codes[rows] if data.groups else self.zeros
        self.group_names = data.groups.levels if data.groups else ()
        self.times = None if data.times is None else data.times[rows]
        unknown = pa.nulls(len(self.observed))
        columns = {
            "row": prepared.row_numbers[rows],
            "date": unknown if prepared.dates is None else prepared.dates[rows],
            "time": unknown if self.times is None else self.times,
            "observed": self.observed / self.scale,
            "group": _labels(self.groups, self.group_names),
            "outcome": _labels(self.zeros, (outcome,) if outcome else ()),
        }
        self.columns = {k: pa.array(v).cast(RESIDUALS.field(k).type) for k, v in columns.items()}
        if self.times is not None and 0 in np.diff(self.times)[np.diff(self.groups) == 0]:
            self.times = None  # Rows that share a time are no series.

    def residuals(self, name: str, predictor: Array) -> tuple[pa.Table, dict[str, Any]]:
        """An estimator's rows of residuals.csv, and what they show."""
        with np.errstate(over="ignore"):
            mean = self.family.mean(predictor)
        mean = np.where(np.isfinite(mean), mean, np.nan)
        variance = _variance(self.family, self.observed, mean, self.groups).clip(_LEAST_VARIANCE)
        pearson = (self.observed - mean) / np.sqrt(variance)
        discrete = self.family is not Family.GAUSSIAN
        if discrete:
            pearson[(variance < _CERTAIN) & (np.abs(self.observed - mean) < _CERTAIN)] = np.nan
        columns = self.columns | {
            "estimator": _labels(self.zeros, (name,)),
            "fitted": pa.array(mean / self.scale, from_pandas=True),
            "residual": pa.array(pearson / np.sqrt(self.scale), from_pandas=True),
        }
        table, used = pa.table(columns, RESIDUALS), np.flatnonzero(np.isfinite(pearson))
        if not len(used):
            return table, {"rows": 0}
        check: dict[str, Any] = {
            "rows": len(used),
            "dispersion": float(np.mean(pearson[used] ** 2) / self.scale),
        }
        is_exact = not discrete and check["dispersion"] <= 1e-16 * self.observed.var()
        if self.times is not None and check["dispersion"] and not is_exact:
            places = self.groups[used], self.times[used]
            series = ResidualSeries(
                self.observed[used], mean[used], variance[used], *places, discrete
            )
            check |= self._serial(series) | {"outbreaks": self._outbreaks(series, used)}
        return table, check

    def _serial(self, series: ResidualSeries) -> dict[str, Any]:
        (correlations, pairs), (overall, groups) = (
            series.autocorrelation(),
            series.serial_correlation(),
        )
        return {
            "autocorrelation": correlations.tolist(),
            "partial_autocorrelation": partial_autocorrelation(correlations).tolist(),
            "pairs": pairs.astype(int).tolist(),
            "correlated": overall,
            "correlated_groups": [self.group_names[k] for k in groups if self.group_names],
        }

    def _outbreaks(self, series: ResidualSeries, used: Indices) -> list[dict[str, Any]]:
        outbreaks = []
        for start, stop, score in series.outbreaks():
            ends = used[[start, stop - 1]]
            dates, rows, times, groups = (
                self.columns[key].take(ends).to_pylist() for key in ("date", "row", "time", "group")
            )
            is_long = stop - start >= FEWEST_ROWS
            outbreaks.append(
                {
                    "group": groups[0],
                    "dates": None if dates[0] is None else list(map(str, dates)),
                    "rows": rows,
                    "times": times,
                    "observed": float(series.observed[start:stop].mean() / self.scale)
                    if is_long
                    else None,
                    "fitted": float(series.fitted[start:stop].mean() / self.scale),
                    "score": score,
                }
            )
        return outbreaks


def with_residuals(fit: TableFit, prepared: Prepared, predictors: Predictors) -> TableFit:
    """The fit with its residuals, and with a check of them for each estimator that was asked."""
    tables, checks = [], []
    for outcome in prepared.data.outcomes or [None]:
        rows = _OutcomeRows(prepared, outcome)
        for name in (name for name in fit.estimators if (name, outcome) in predictors):
            check: dict[str, Any] = {"rows": 0}
            if (predictor := predictors[name, outcome]) is not None:
                table, check = rows.residuals(name, predictor)
                tables.append(table)
            checks.append({"estimator": name, "outcome": outcome, **check})
    residuals = pa.concat_tables(tables or [RESIDUALS.empty_table()])
    return TableFit({**fit.record, "residual_checks": checks}, fit.table, residuals)

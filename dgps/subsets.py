"""Parts of a `Dataset`: some of its rows, one of its groups, or one of its outcomes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgps.dataset import Covariate, Dataset, Exposure, in_use
from dgps.families import Array

Rows = NDArray[np.intp]


class Subset(NamedTuple):
    """What an effect is asked for. None stands for all the groups, or for the only outcome."""

    group: str | None = None
    outcome: str | None = None


WHOLE = Subset()


def histories(exposure: Exposure, rows: Rows | slice) -> Exposure:
    """The exposure on these rows, with its series cut down to the values in their histories."""
    ends = exposure.ends[rows]
    start = ends.min() - len(exposure.lags) + 1
    near = Exposure(exposure.series[start : ends.max() + 1], ends - start, exposure.lags)
    used = in_use(near)
    return Exposure(near.series[used], np.cumsum(used)[near.ends] - 1, exposure.lags)


def _present(factor: Covariate, rows: Rows) -> Covariate:
    """The factor on these rows, with only the levels that occur there."""
    present, codes = np.unique(factor.values[rows].astype(np.intp), return_inverse=True)
    levels = tuple(factor.levels[code] for code in present)
    return Covariate(codes.astype(np.float64), factor.kind, levels=levels)


def _on_rows(covariate: Covariate, rows: Rows) -> Covariate:
    by = covariate.by and _present(covariate.by, rows)
    return replace(covariate, values=covariate.values[rows], by=by)


def take_rows(data: Dataset, rows: Rows) -> Dataset:
    """The data on these rows. Times and covariates' codes are kept, empty groups and strata not."""
    times = data.times
    return replace(
        data,
        outcome=data.outcome[rows],
        exposures={name: histories(exposure, rows) for name, exposure in data.exposures.items()},
        covariates={name: _on_rows(covariate, rows) for name, covariate in data.covariates.items()},
        offset=None if data.offset is None else data.offset[rows],
        groups=data.groups and _present(data.groups, rows),
        strata=data.strata and _present(data.strata, rows),
        time=None if times is None else times[rows],
        modifier=data.modifier and replace(data.modifier, values=data.modifier.values[rows]),
    )


def group_rows(data: Dataset) -> dict[str, Rows]:
    """The rows of each group that has any, by its name."""
    if data.groups is None:
        return {}
    codes, names = data.groups.codes, data.groups.levels
    by_code = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return {name: rows for name, rows in zip(names, by_code, strict=False) if len(rows)}


def level_rows(data: Dataset) -> dict[str, Rows]:
    """The rows of each level of a modifier that is a factor, by its name."""
    if data.modifier is None:
        return {}
    codes, names = data.modifier.values, data.modifier.levels
    rows = {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}
    return {name: of_level for name, of_level in rows.items() if len(of_level)}


GROUP_STRIDE = 2**24
"""The steps of time from one pooled group to the next."""


def end_to_end_times(data: Dataset) -> Array | None:
    """The rows' times with the groups one after another, far apart, for data that lose `groups`."""
    if (times := data.times) is None or data.groups is None:
        return times
    return times - times.min() + GROUP_STRIDE * data.groups.values


def trend_df_on(trend: Covariate, rows: Rows) -> int:
    """The trend's df, in proportion to the share of its time that these rows span."""
    return max(1, round(trend.fixed_df * (np.ptp(trend.values[rows]) / np.ptp(trend.values))))


def as_one_group(data: Dataset, rows: Rows) -> Dataset:
    """One group's `rows` as a dataset without groups.

    Covariates that are constant there are dropped. A trend keeps its df per unit of time.
    """
    subset, covariates = take_rows(data, rows), {}
    groups = subset.groups.levels if subset.groups else ()
    for name, covariate in subset.covariates.items():
        if not np.ptp(covariate.values):
            continue
        if covariate.discrete:
            covariate = _present(data.covariates[name], rows)
        elif covariate.kind == "trend" and covariate.df != "auto":
            covariate = replace(covariate, df=trend_df_on(data.covariates[name], rows))
        if own := {k: values for k, values in (covariate.knots_on or {}).items() if k in groups}:
            covariate = replace(covariate, knots_on=own)
        covariates[name] = covariate
    return replace(subset, covariates=covariates, groups=None)


def outcome_rows(data: Dataset) -> dict[str, Rows]:
    """For each of several outcomes, the rows where it is known."""
    names = data.outcomes or ()
    return {k: np.flatnonzero(~np.isnan(data.outcome[:, j])) for j, k in enumerate(names)}


def of_outcome(data: Dataset, name: str | None) -> Dataset:
    """The data of one outcome, on the rows where it is known. With None, all the data."""
    if name is None or data.outcomes is None:
        return data
    rows = outcome_rows(data)[name]
    values = data.outcome[:, data.outcomes.index(name)]
    alone = replace(data, outcome=np.nan_to_num(values), outcomes=None)
    return alone if len(rows) == data.n else take_rows(alone, rows)


def determines(factor: Covariate, other: Covariate) -> bool:
    """Whether the rows of each level of `factor` all have one level of the `other`."""
    last = np.zeros(len(factor.levels))
    last[factor.codes] = other.values
    return bool((last[factor.codes] == other.values).all())


def informative_rows(data: Dataset) -> Rows:
    """All rows but those of strata that say nothing of any effect, such as those with no event."""
    if data.strata is None:
        return np.arange(data.n)
    codes = data.strata.codes
    means = np.bincount(codes, data.outcome)[codes] / np.bincount(codes)[codes]
    return np.flatnonzero(data.family.variance(means) > 0)


def informative(data: Dataset) -> Dataset:
    """The data on their `informative_rows`, if there are any."""
    rows = informative_rows(data)
    return take_rows(data, rows) if 0 < len(rows) < data.n else data


def on_all_rows(data: Dataset, predictor: Array) -> Array:
    """Extend a linear `predictor` of `informative(data)` to all the rows.

    A stratum whose outcome is constant is fitted perfectly, by an infinite intercept.
    """
    if len(predictor) == data.n:
        return predictor
    extended = np.where(data.outcome > 0, np.inf, -np.inf)
    extended[informative_rows(data)] = predictor
    return extended


def pooled(data: Dataset, levels: bool = True) -> Dataset:
    """The groups' rows as one series after another, without `groups`.

    With `levels` the groups become a categorical covariate, unless another factor determines them.
    """
    if not (groups := data.groups):
        return data
    factors = [x for x in (data.strata, *data.covariates.values()) if x and x.discrete]
    covariates = dict(data.covariates)
    if levels and len(groups.levels) > 1 and not any(determines(x, groups) for x in factors):
        covariates["(groups)"] = groups
    return replace(data, covariates=covariates, groups=None, time=end_to_end_times(data))

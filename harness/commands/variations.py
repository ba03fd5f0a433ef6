"""The models of a sensitivity analysis: trends, last lags and noises, on one set of rows."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from dgps import Dataset, InputError
from dgps.dataset import MAX_LAG, used_values
from dgps.settings import unknown
from dgps.tables.building import Prepared
from estimators.composition.groups_and_outcomes import has_noise
from estimators.regression.df_selection import with_df
from estimators.regression.noise import Noise
from harness.commands.fit_setup import FitSetup
from harness.runs.sensitivity_run import Method, Variation
from harness.spec.engines import choose_engines, refusal_as_asked
from harness.spec.model import listed
from harness.spec.table_input import MODEL_OPTIONS, TableAndModel, read_table_and_model
from harness.spec.table_noise import noise_of, set_noise

MAX_VALUES = 12
"""The most values that a flag may list."""

_TREND_FACTORS = (0.5, 1.5, 2, 3)
_MAX_DF, _TIMES_FOR_A_DF = 1000, 4
_LEAST_SHARE_OF_ROWS = 0.9


def whole_numbers(flag: str, given: Any, least: int, most: int) -> list[int]:
    numbers = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for number in numbers:
        if (
            isinstance(number, bool)
            or not isinstance(number, Integral)
            or not least <= int(number) <= most
        ):
            raise InputError(f"{flag} takes whole numbers from {least} to {most}; got {number!r}.")
    if len(numbers) > MAX_VALUES:
        raise InputError(f"{flag} takes at most {MAX_VALUES} values; got {len(numbers)}.")
    return sorted(set(map(int, numbers)))


@dataclass(frozen=True, eq=False)
class Axes:
    """The values to try, of which the model's own are the first.

    `trend` is the covariate whose df vary, and `lagged` the exposure whose last lag does.
    `by_last_lag` has the table as it is prepared for each last lag.
    """

    trend: str | None
    trend_df: list[int | None]
    lagged: str
    by_last_lag: dict[int, Prepared]
    cautions: list[str]

    @property
    def common_rows(self) -> Prepared:
        """The rows that have a complete history at every last lag."""
        return self.by_last_lag[max(self.by_last_lag)]


def choose_axes(
    table: str | Path | pd.DataFrame, inputs: TableAndModel, trend_df: Any, last_lags: Any
) -> Axes:
    """Check the values that are given, and choose those that are not."""
    data, cautions = inputs.prepared.data, list[str]()
    trends = {k: term.fixed_df for k, term in data.covariates.items() if term.kind == "trend"}
    trend, lagged = max(trends, key=trends.__getitem__, default=None), data.targets[0]
    if trend is None and trend_df is not None:
        raise InputError("--trend-df needs a covariate of kind 'trend'; add one in a --model file.")
    if trend is None:
        cautions.append("The model has no covariate of kind 'trend', so no trend is varied.")
    by_last_lag = _prepared_by_last_lag(table, inputs, lagged, last_lags, cautions)
    axes = Axes(trend, [None], lagged, by_last_lag, cautions)
    if trend is None:
        return axes
    if trend not in axes.common_rows.data.covariates:
        raise InputError(f"the trend {trend!r} is constant in the rows that have every lag.")
    times = len(np.unique(axes.common_rows.data.covariates[trend].values))
    if trend_df is None:
        sizes = [max(round(factor * trends[trend]), 1) for factor in _TREND_FACTORS]
        most = min(times // _TIMES_FOR_A_DF, _MAX_DF)
        if too_large := [str(df) for df in dict.fromkeys(sizes) if df > most]:
            cautions.append(
                f"{trend!r} is not tried with {', '.join(too_large)} df: the defaults stop at one "
                f"df for {_TIMES_FOR_A_DF} times, and at {_MAX_DF:,}."
            )
        sizes = [df for df in sizes if df <= most]
    else:
        sizes = whole_numbers("--trend-df", trend_df, 1, min(times - 1, _MAX_DF))
    return replace(axes, trend_df=list(dict.fromkeys([trends[trend], *sizes])))


def _prepared_by_last_lag(
    table: str | Path | pd.DataFrame,
    inputs: TableAndModel,
    name: str,
    given: Any,
    cautions: list[str],
) -> dict[int, Prepared]:
    """By default the lags are cut and extended by a third, if the table allows that."""
    lags = inputs.prepared.data.exposures[name].lags
    by_last_lag = {lags[-1]: inputs.prepared}
    if given is None:
        step = max(round((len(lags) - 1) / 3), 1)
        wanted = [last for last in (lags[-1] - step, lags[-1] + step) if last >= lags[0]]
    else:
        wanted = whole_numbers("--last-lags", given, lags[0], MAX_LAG)
    for last in (last for last in wanted if last != lags[-1]):
        try:
            prepared = _with_last_lag(table, inputs, name, last)
        except InputError as error:
            if given is not None:
                raise InputError(f"--last-lags {last}: {error}") from None
            cautions.append(f"A last lag of {last} is not tried: {error}")
            continue
        rows, all_rows = prepared.data.n, inputs.prepared.data.n
        if given is None and rows < _LEAST_SHARE_OF_ROWS * all_rows:
            cautions.append(
                f"A last lag of {last} is not tried, since it would leave every fit {rows:,} of "
                f"the {all_rows:,} rows. Ask for it with --last-lags."
            )
        else:
            by_last_lag[last] = prepared
    return by_last_lag


def _with_last_lag(
    table: str | Path | pd.DataFrame, inputs: TableAndModel, name: str, last: int
) -> Prepared:
    """The table under the model with another last lag. Each "auto" df stays as it was chosen."""
    model = inputs.spec.model_dump(exclude_none=True, exclude={"estimators", "estimator"})
    for covariate, df in inputs.auto_df.items():
        model["covariate"][covariate]["df"] = df
    exposure, lags = model["exposure"][name], inputs.prepared.data.exposures[name].lags
    exposure["lags"] = f"{lags[0]}:{last}"
    if "columns" in exposure:
        exposure["columns"] = exposure["columns"][: last - lags[0] + 1]
    read = partial(read_table_and_model, table, model, dict.fromkeys(MODEL_OPTIONS), ["dlnm"])
    if last < lags[-1] or _is_series(inputs.prepared, name):
        return read().prepared
    with suppress(InputError):
        # Without a column for each lag, a column of the exposure's name is lagged down the rows.
        if not _is_series(prepared := read().prepared, name):
            return prepared
    raise InputError(f"the lags of {name!r} are columns, and the table lacks some up to {last}.")


def _is_series(prepared: Prepared, exposure: str) -> bool:
    return any(name == exposure for name, _ in prepared.onward)


def up_to_lag(data: Dataset, name: str, last: int) -> Dataset:
    """The same rows, with the exposure's history cut after lag `last`."""
    exposure = data.exposures[name]
    shorter = replace(exposure, lags=range(exposure.lags[0], last + 1))
    return replace(data, exposures={**data.exposures, name: shorter})


def on_common_rows(inputs: TableAndModel, axes: Axes) -> TableAndModel:
    """The model as given, on the rows that all its variations share."""
    data = up_to_lag(axes.common_rows.data, axes.lagged, next(iter(axes.by_last_lag)))
    kept = {key: getattr(inputs.prepared, key) for key in ("notes", "has_default_covariates")}
    prepared = replace(axes.common_rows, data=data, **kept)
    return inputs._replace(prepared=prepared)


def percentile_values(setup: FitSetup) -> dict[str, list[tuple[float, float]]]:
    """Each reported exposure's percentiles and its values there, which all variations share."""
    ranks, exposures = sorted(set(setup.question.percentiles)), setup.inputs.prepared.data.exposures
    return {
        name: [(rank, float(np.percentile(used_values(exposures[name]), rank))) for rank in ranks]
        for name in setup.question.exposures
    }


def variations(setup: FitSetup, axes: Axes) -> list[Variation]:
    """The model as given, and then those that differ from it in the trend or in the last lag."""
    (given_df, *other_df), (given_lag, *other_lags) = axes.trend_df, axes.by_last_lag
    pairs = [(df, given_lag) for df in (given_df, *other_df)]
    pairs += [(given_df, last) for last in other_lags]
    places, built = percentile_values(setup), []
    for df, last in pairs:
        data = up_to_lag(axes.common_rows.data, axes.lagged, last)
        if axes.trend and df:
            data = with_df(data, axes.trend, df)
        exposures = {
            name: replace(
                points,
                grid=np.union1d(points.grid, [value for _, value in places[name]]),
                lags=data.exposures[name].lags,
            )
            for name, points in setup.question.exposures.items()
        }
        onward = axes.by_last_lag[last].onward
        question = replace(setup.question, exposures=exposures, covariates={}, onward=onward)
        built.append(Variation(df, last, data, question))
    return built


def choose_methods(setup: FitSetup, noises: Any) -> tuple[list[Method], list[str]]:
    """Each estimator under its own noise and the other `noises`, and cautions about the rest.

    A noise that is asked for by name must suit some estimator.
    """
    wanted = list(get_args(Noise)) if noises is None else listed(noises)
    for noise in wanted if isinstance(wanted, list) else [wanted]:
        if noise not in get_args(Noise):
            raise InputError("--noises: " + unknown("noise", noise, get_args(Noise)))
    estimators, _ = choose_engines(setup.estimators, setup.inputs.spec.engine, {}, list)
    data = setup.inputs.prepared.data
    methods, refused = [], dict[tuple[str, str], list[str]]()
    for estimator in estimators:
        methods.append(given := Method(estimator, noise_of(estimator, data)))
        for noise in (noise for noise in dict.fromkeys(wanted) if noise != given.noise):
            reason: str | None = "it has no setting 'noise'"
            if has_noise(estimator.build()):
                changed = set_noise(estimator, noise)
                reason = refusal_as_asked(changed, str(changed.engine), data)
            if reason:
                refused.setdefault((noise, reason), []).append(estimator.name)
            else:
                methods.append(Method(changed, noise))
    cautions = [
        f"{noise.capitalize()} noise is not tried for {', '.join(names)}: {reason}."
        for (noise, reason), names in refused.items()
    ]
    if noises is not None and set(wanted) - {method.noise for method in methods}:
        raise InputError("\n".join(cautions))
    return methods, cautions

"""Ranking methods over many scenarios, from their scores on the same datasets."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from analysis.measures import metrics
from analysis.measures.metrics import Array, Measure
from analysis.measures.summary import Summary

KEY = ["dgp", "estimator", "replicate"]
RATES = ("coverage", "false_alarms", "power", "minimum_coverage", "fraction_coverage")
_OF_CURVES = ("mse", "coverage", "interval_score")
FLOOR = 4
"""A method's RMSE counts as at least the best reference method's over FLOOR. Otherwise one that
always estimates no effect would win outright, by its zero error in the null scenarios."""


def scores(summary: Summary, region: str = "total", in_groups: bool = False) -> pd.DataFrame:
    """A row for each successful fit, with the measures of its cumulative curves in a `region`.

    A fit of several exposures gets their mean. `false_alarms` is whether it declared an effect
    where there is none, and `power` whether it did where there is one. With `in_groups`, the
    errors and intervals of data with groups are those of the groups' curves, on average.
    """
    frames = []
    for overall in summary.panels:
        groups = summary.groups.get(overall, []) if in_groups else []
        for panel, name in product([overall, *groups], summary.estimators_of(overall.dgp)):
            cell = summary.cells[panel, name, "cumulative"]
            rows = pd.DataFrame(cell.by_replicate.get(region, cell.by_replicate["total"]))
            if groups:
                rows = rows.loc[:, rows.columns.isin(_OF_CURVES) == (panel is not overall)]
            rows = rows.rename(columns={"declared": "false_alarms" if panel.is_null else "power"})
            frames.append(rows.assign(replicate=cell.replicates, dgp=panel.dgp, estimator=name))
    stacked = pd.concat(frames).reindex(columns=[*KEY, "mse", "interval_score", *RATES])
    return stacked.groupby(KEY).mean().reset_index().merge(summary.fits[[*KEY, "seconds", "data"]])


def _impute_worst(values: Array) -> Array:
    """Scores (scenarios, methods, replicates), with each missing one set to the largest of three.

    They are the worst score of any method on that dataset; the method's worst in that scenario;
    and the scenario's best mean score, times the method's greatest ratio to the best anywhere.
    """
    counts = np.isfinite(values).sum(axis=2, keepdims=True)
    means = np.nansum(values, axis=2, keepdims=True) / np.where(counts, counts, np.nan)
    best = np.fmin.reduce(np.where(means > 0, means, np.nan), axis=1, keepdims=True)
    elsewhere = best * np.fmax.reduce(means / best, axis=0, keepdims=True)
    on_dataset = np.fmax.reduce(values, axis=1, keepdims=True)
    in_scenario = np.fmax.reduce(values, axis=2, keepdims=True)
    return np.where(np.isnan(values), np.fmax(np.fmax(on_dataset, in_scenario), elsewhere), values)


def _floored(values: Array, is_reference: np.ndarray, factor: float) -> Array:
    """Shift each row up, if need be, to a mean of the references' lowest mean over `factor`."""
    means = values.mean(axis=1, keepdims=True)
    least = means[is_reference].min() / factor
    return np.where(means < least, values + (least - means), values)


def geometric_mean(ratios: Sequence[Measure]) -> Measure:
    """The geometric mean of independent ratios, with an MCSE by the delta method."""
    if not ratios:
        return Measure()
    values, mcses = np.transpose(ratios)
    mean = float(np.exp(np.log(values).mean()))
    return Measure(mean, mean * float(np.linalg.norm(mcses / values)) / len(values))


@dataclass(frozen=True, eq=False)
class Leaderboard:
    """`table` has the rows of leaderboard.csv. `ratios` is each RMSE over its scenario's best."""

    table: pd.DataFrame
    ratios: Mapping[tuple[str, str], Measure]
    fitted: Mapping[tuple[str, str], int]
    """The successful fits of each scenario and method."""
    dgps: Sequence[str]
    replicates: Sequence[int]


def leaderboard(
    rows: pd.DataFrame,
    names: Sequence[str],
    references: Collection[str],
    dgps: Sequence[str],
    replicates: Sequence[int],
    clock: str,
) -> Leaderboard:
    """Rank the methods `names`, from `scores`. Times are relative to those of the method `clock`.

    A fit that is missing, for any reason, is scored by `_impute_worst`. A method with any such fit
    ranks after all that have none, so leaving something out never raises a rank.
    """
    index = pd.MultiIndex.from_product([dgps, names, replicates], names=KEY)
    rows = rows.set_index(KEY).reindex(index)
    shape = (len(dgps), len(names), -1)
    is_reference = np.isin(names, list(references))
    mse, score = (rows[key].to_numpy(float).reshape(shape) for key in ("mse", "interval_score"))
    ratios, relative_scores = dict[tuple[str, str], Measure](), []
    for dgp, errors, widths in zip(dgps, _impute_worst(mse), _impute_worst(score), strict=True):
        errors = _floored(errors, is_reference, FLOOR**2)
        best = errors[errors.mean(axis=1).argmin()]
        for name, method_errors in zip(names, errors, strict=True):
            ratios[dgp, name] = metrics.rmse_ratio(method_errors, best)
        means = _floored(widths, is_reference, FLOOR).mean(axis=1)
        relative_scores.append(means / means.min())
    overall = [geometric_mean([ratios[dgp, name] for dgp in dgps]) for name in names]
    worst = [max(dgps, key=lambda dgp: ratios[dgp, name].value) for name in names]
    by_scenario = rows.groupby(KEY[:2], sort=False)
    rates = by_scenario[list(RATES)].mean().groupby("estimator", sort=False).mean()
    times = by_scenario.seconds.median().unstack("dgp").clip(lower=1e-6)
    relative_times = np.exp(np.log(times / times.loc[clock]).mean(axis=1))
    table = pd.DataFrame(
        {
            "estimator": names,
            "rank": 0,
            "relative_rmse": [ratio.value for ratio in overall],
            "relative_rmse_mcse": [ratio.mcse for ratio in overall],
            "worst_ratio": [ratios[key].value for key in zip(worst, names, strict=True)],
            "worst_scenario": worst,
            "coverage": rates.coverage.to_numpy(),
            "interval_score": np.exp(np.log(relative_scores).mean(axis=0)),
            "failures": np.isnan(mse).sum(axis=(0, 2)),
            "relative_time": relative_times.loc[list(names)].to_numpy(),
            **{key: rates[key].to_numpy() for key in RATES[1:]},
        }
    )
    table.loc[np.isnan(score).all(axis=(0, 2)), "interval_score"] = np.nan
    table = table.iloc[np.lexsort((table.relative_rmse, table.failures > 0))]
    table = table.assign(rank=np.arange(1, len(table) + 1)).reset_index(drop=True)
    return Leaderboard(table, ratios, by_scenario.mse.count().to_dict(), dgps, replicates)

"""Ranking methods over many scenarios, from their scores on the same datasets."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from analysis.measures import metrics
from analysis.measures.fit_scores import RATES
from analysis.measures.metrics import ALPHA, Array, Measure
from analysis.measures.ranks import ranks
from analysis.results import KEY

FLOOR = 4
"""A method's RMSE counts as at least the best reference method's over FLOOR. Otherwise one that
always estimates no effect would win outright, by its zero error in the null scenarios."""
LEAST_BEST_POWER = 0.2
"""Where no method has this power, a ratio of powers would be mostly Monte Carlo error."""
_RANKS = ["estimator", "rank", "rank_low", "rank_high", "tied_rank"]


def _impute_worst(values: Array) -> Array:
    """Scores (scenarios, methods, replicates), with each missing one set to the largest of three.

    They are the worst score of any method on that dataset; the method's worst in that scenario;
    and the scenario's best mean score, times the method's greatest ratio to the best anywhere.
    """
    counts = np.isfinite(values).sum(axis=2, keepdims=True)
    means = np.nansum(values, axis=2, keepdims=True) / np.where(counts, counts, np.nan)
    best = np.fmin.reduce(np.where(means > 0, means, np.nan), axis=1, keepdims=True)
    elsewhere = best * np.fmax.reduce(means / best, axis=0, keepdims=True, initial=np.nan)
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
class Field:
    """The `rows` of `scores`, and what to rank by them.

    `names` are the methods, and `references` those that set the floor. Times are relative to those
    of the method `clock`. The scenarios `apart` count in the rates, and not in the ratios.
    """

    rows: pd.DataFrame
    names: Sequence[str]
    references: Collection[str]
    dgps: Sequence[str]
    replicates: Sequence[int]
    clock: str
    apart: Collection[str] = ()

    def whole(self) -> pd.DataFrame:
        """The rows by `KEY`, with NaN for each fit that is missing."""
        index = pd.MultiIndex.from_product([self.dgps, self.names, self.replicates], names=KEY)
        return self.rows.set_index(KEY).reindex(index)

    def having(self, column: str) -> "Field":
        """Just the scenarios in which references have this score, and the methods that have it."""
        given = self.rows[self.rows.reindex(columns=[column])[column].notna()]
        scored = set(given.dgp[given.estimator.isin(self.references)])
        dgps = [dgp for dgp in self.dgps if dgp in scored and dgp not in self.apart]
        names = [name for name in self.names if name in set(given.estimator[given.dgp.isin(dgps)])]
        return replace(self, names=names, dgps=dgps)


@dataclass(frozen=True, eq=False)
class Leaderboard:
    """`table` has the rows of leaderboard.csv. `ratios` is each RMSE over its scenario's best."""

    field: Field
    table: pd.DataFrame
    ratios: Mapping[tuple[str, str], Measure]
    fitted: Mapping[tuple[str, str], int]
    """The successful fits of each scenario and method."""
    rates: pd.DataFrame
    """The mean of each of the `RATES`, by scenario and method."""

    @property
    def dgps(self) -> list[str]:
        """The scenarios that have `ratios`."""
        return [dgp for dgp in self.field.dgps if dgp not in self.field.apart]

    def log_ratios(self) -> pd.DataFrame:
        """(scenarios, methods), with the methods that have any fit, in order of rank."""
        names = [k for k in self.table.estimator if any(self.fitted[dgp, k] for dgp in self.dgps)]
        ratios = [[self.ratios[dgp, name].value for name in names] for dgp in self.dgps]
        return pd.DataFrame(np.log(ratios).reshape(len(self.dgps), len(names)), self.dgps, names)


def _missing_as_wrong(rows: pd.DataFrame) -> pd.DataFrame:
    """`power` and `false_alarms`. A missing fit has the wrong answer, if its method gives any."""
    answers = rows[["power", "false_alarms"]]
    gives_answers = answers.notna().any(axis=1).groupby("estimator").transform("any")
    asked = answers.notna().groupby("dgp").transform("any")
    wrong = asked.mul(rows.mse.isna() & gives_answers, axis=0)
    return answers.mask(wrong, pd.Series({"power": 0.0, "false_alarms": 1.0}), axis=1)


def _holds_size(rows: pd.DataFrame) -> pd.Series:
    """Whether in no scenario a method's false alarms exceed 5% by a one-sided binomial test at 5%.

    It is missing for a method with no fit that could have given one.
    """
    alarms = rows.false_alarms.dropna().groupby(KEY[:2]).agg(["sum", "count"])
    tail = special.bdtrc(np.ceil(alarms["sum"]).astype(int) - 1, alarms["count"], ALPHA)
    return (tail > ALPHA).groupby("estimator").all().astype("boolean")


def _worst_power(answers: pd.DataFrame, holds_size: pd.Series) -> pd.Series:
    """Each method's least ratio of its power to the best of those that hold their size."""
    power = answers.power.groupby(KEY[:2]).mean().unstack("estimator")
    best = power[holds_size.index[holds_size.to_numpy(bool)]].max(axis=1)
    return power.div(best.where(best >= LEAST_BEST_POWER), axis=0).min()


def leaderboard(field: Field) -> Leaderboard:
    """Rank the methods by the geometric mean of their RMSE over each scenario's best.

    A fit that is missing, for any reason, is scored by `_impute_worst`. A method with any such fit
    ranks after all that have none, so leaving something out never raises a rank.
    """
    rows, names = field.whole(), list(field.names)
    dgps = [dgp for dgp in field.dgps if dgp not in field.apart]
    shape, is_reference = (
        (len(dgps), len(names), len(field.replicates)),
        np.isin(names, list(field.references)),
    )
    in_ratios = rows[rows.index.get_level_values("dgp").isin(dgps)]
    mse, score = (
        in_ratios[key].to_numpy(float).reshape(shape) for key in ("mse", "interval_score")
    )
    ratios, relative_scores = dict[tuple[str, str], Measure](), np.empty(shape[:2])
    for k, (errors, widths) in enumerate(zip(*map(_impute_worst, (mse, score)), strict=True)):
        errors = _floored(errors, is_reference, FLOOR**2)
        best = errors[errors.mean(axis=1).argmin()]
        for name, method_errors in zip(names, errors, strict=True):
            ratios[dgps[k], name] = metrics.rmse_ratio(method_errors, best)
        means = _floored(widths, is_reference, FLOOR).mean(axis=1)
        relative_scores[k] = means / means.min()
    values = np.reshape([ratio.value for ratio in ratios.values()], shape[:2])
    by_method = pd.DataFrame(values, dgps, names)
    overall = [geometric_mean([ratios[dgp, name] for dgp in dgps]) for name in names]
    by_scenario = rows.groupby(KEY[:2], sort=False)
    rates, answers = by_scenario[list(RATES)].mean(), _missing_as_wrong(rows)
    holds_size = _holds_size(answers)
    mean_rates = rates.groupby("estimator").mean()
    times = by_scenario.seconds.median().unstack("dgp").clip(lower=1e-6)
    failures = rows.mse.isna().groupby("estimator").sum()[names]
    places = ranks(np.log(values), failures.to_numpy() > 0)
    columns = {
        "estimator": names,
        "rank": places.pop("rank"),
        "relative_rmse": [ratio.value for ratio in overall],
        "relative_rmse_mcse": [ratio.mcse for ratio in overall],
        "worst_ratio": by_method.max(),
        "worst_scenario": by_method.idxmax() if dgps else None,
        "coverage": mean_rates.coverage,
        "interval_score": np.exp(np.log(pd.DataFrame(relative_scores, dgps, names)).mean()),
        "failures": failures,
        "relative_time": np.exp(np.log(times / times.reindex([field.clock]).iloc[0]).mean(axis=1)),
        **{key: mean_rates[key] for key in RATES[1:]},
        **places,
        "holds_size": holds_size,
        "worst_power": _worst_power(answers, holds_size),
    }
    table = pd.DataFrame(columns, index=names)
    table.loc[np.isnan(score).all(axis=(0, 2)), "interval_score"] = np.nan
    # The scores that stand in for missing fits rank a method, but do not measure one with none.
    ratio_columns = ["relative_rmse", "relative_rmse_mcse", "worst_ratio", "worst_scenario"]
    table.loc[np.isnan(mse).all(axis=(0, 2)), ratio_columns] = np.nan
    table = table.sort_values("rank", ignore_index=True)
    return Leaderboard(field, table, ratios, by_scenario.mse.count().to_dict(), rates)


def side_board(field: Field, side: str) -> pd.DataFrame | None:
    """The board of one of the `SIDES`. A method that never gives that target is not on it."""
    if not (field := field.having(f"{side}_mse")).dgps:
        return None
    rows = field.rows.assign(mse=field.rows[f"{side}_mse"], coverage=field.rows[f"{side}_coverage"])
    table = leaderboard(replace(field, rows=rows.assign(interval_score=np.nan))).table
    ratios = ["relative_rmse", "relative_rmse_mcse", "worst_ratio", "worst_scenario"]
    return table[[*_RANKS, *ratios, "coverage", "failures"]]


def lag_board(field: Field) -> pd.DataFrame | None:
    """Rank the methods by their mean F1 score in flagging the critical lags.

    A fit's is 2 hits / (flagged + critical), and a missing fit's is 0.
    """
    if not (field := field.having("lag_recall")).dgps:
        return None
    rows, names = field.whole(), list(field.names)
    f1 = 2 * rows.lag_hits / (rows.lags_flagged + rows.lag_hits / rows.lag_recall)
    means = rows.assign(f1=f1.fillna(0)).groupby(KEY[:2]).mean(numeric_only=True)
    means["precision"] = means.lag_hits / means.lags_flagged
    failures = rows.lag_recall.isna().groupby("estimator").sum()[names]
    losses = -means.f1.unstack("estimator")[names].to_numpy()
    overall = means.groupby("estimator").mean().rename(columns={"lag_recall": "recall"})
    columns = {"estimator": names, **ranks(losses, failures.to_numpy() > 0)}
    table = pd.DataFrame(columns, index=names).join(overall[["f1", "precision", "recall"]])
    return table.assign(failures=failures).sort_values("rank", ignore_index=True)

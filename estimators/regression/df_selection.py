"""Choosing the df of a covariate's spline, where the user has asked for that.

A smooth covariate's or a season's is chosen by BIC. What a trend misses, such as an epidemic,
confounds the exposure, so a trend's is chosen by AIC, which charges less for a column.

`choose_df` resolves the model's df = "auto". `raise_df` serves an estimator's own settings,
`trend` and `smooth` = "adaptive", and never goes below the model's df.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import islice

import numpy as np

from dgps import Covariate, Dataset, Family, InputError
from dgps.dataset import SEASON_DF
from dgps.subsets import as_one_group, group_rows, informative, of_outcome
from estimators.regression.covariate_fit import fit_covariates
from estimators.regression.covariates import Adjustment, column_count
from estimators.regression.limits import sparse_size_refusal
from estimators.splines.crossbasis import pilot_columns

CRITERIA = {"trend": "AIC", "smooth": "BIC", "season": "BIC"}
_CANDIDATES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768)
_RAISED_SMOOTH_DF, _TREND_FACTORS = (3, 6, 12, 24), (1.5, 2, 3, 4)
_ROWS_FOR_A_COLUMN, _TIMES_FOR_A_COLUMN = 30, 12
_PILOT_DF, _MOST_SERIES = 5, 20


def _criterion(data: Dataset, kind: str) -> float:
    """AIC or BIC of the covariates alone. Where the dispersion is free, it is profiled out."""
    adjustment, family, y = Adjustment(data, random_clusters=True), data.family, data.outcome
    fit, rest = fit_covariates(adjustment, y, data.offsets, family)
    deviance = family.deviance(y, (rest + fit.values)[0])
    scaled = family is Family.GAUSSIAN or (family.counts and deviance > data.n)
    misfit = data.n * (1 + np.log(max(deviance, 1e-300) / data.n)) if scaled else deviance
    return float(misfit + (2 if CRITERIA[kind] == "AIC" else np.log(data.n)) * adjustment.fixed)


def with_df(data: Dataset, name: str, df: int) -> Dataset:
    covariate = replace(data.covariates[name], df=df)
    return replace(data, covariates={**data.covariates, name: covariate})


def _with_pilot_effects(data: Dataset) -> Dataset:
    """Add a small cross-basis of each exposure to the covariates, under names that are not in use.

    Otherwise a spline would be rewarded for taking up the exposure's effect.
    """
    covariates, prefix = dict(data.covariates), "+".join([*data.covariates, *data.exposures])
    for exposure in data.exposures.values():
        for column in pilot_columns(exposure, _PILOT_DF, _PILOT_DF).T:
            covariates[f"{prefix}+{len(covariates)}"] = Covariate(column)
    return replace(data, covariates=covariates, adjust={})


def _largest_df(covariate: Covariate) -> int:
    """One df for 12 of a trend's times; or for 30 rows of a smooth, up to 24."""
    distinct = len(np.unique(covariate.values))
    if covariate.kind == "trend":
        return min(distinct // _TIMES_FOR_A_COLUMN, 1000)
    return min(distinct - 1, len(covariate.values) // _ROWS_FOR_A_COLUMN, _RAISED_SMOOTH_DF[-1])


def candidate_df(covariate: Covariate) -> list[int]:
    """What "auto" tries. A short trend, as of weeks or months, may have a df for 4 of its times."""
    if covariate.kind == "season":
        return list(range(2, SEASON_DF + 1, 2))
    largest = _largest_df(covariate)
    if covariate.kind == "trend":
        largest = max(largest, min(len(np.unique(covariate.values)) // 4, 100))
    return [df for df in _CANDIDATES if df <= max(largest, 1)]


def _series_of(data: Dataset) -> list[Dataset]:
    """A separate dataset for each outcome in each group, up to `_MOST_SERIES` of them."""
    outcomes = (of_outcome(data, name) for name in data.outcomes or [None])
    series = (
        informative(as_one_group(whole, rows) if whole.groups else whole)
        for whole in outcomes
        for rows in group_rows(whole).values() or [np.arange(whole.n)]
    )
    return list(islice(series, _MOST_SERIES))


def choose_df(data: Dataset) -> Dataset:
    """Replace each covariate's `df = "auto"` by a number.

    Studies, `fit` and the built-in estimators do this themselves. Call it before giving such data
    to an estimator of your own, or to choose once for several estimators.

    A trend's df minimises AIC, and then a smooth's or a season's minimises BIC, in a model with a
    small cross-basis for each exposure. With groups or outcomes, the criterion is summed over the
    first 20, each with its own coefficients.

    Parameters
    ----------
    data : Dataset

    Returns
    -------
    Dataset
        The same object, if no df is "auto".

    Examples
    --------
    >>> from dgps import get_dgp
    >>> dgp = get_dgp("mortality", n=1000, df_a_year="auto")
    >>> choose_df(dgp.simulate(np.random.default_rng(1))).covariates["time"].df
    16
    """
    auto = {name: term for name, term in data.covariates.items() if term.df == "auto"}
    # Until its turn comes, each covariate has its third candidate, or its last if it has fewer.
    for name, covariate in auto.items():
        data = with_df(data, name, candidate_df(covariate)[:3][-1])
    for name in sorted(auto, key=lambda name: auto[name].kind != "trend"):
        pilot, criteria, usable = _with_pilot_effects(data), {}, None
        for df in candidate_df(auto[name]):
            series = _series_of(with_df(pilot, name, df))
            if usable is None:
                # A series is left out if even the least df would leave it few rows to spare.
                usable = [k for k, part in enumerate(series) if _has_rows_to_spare(part)]
            if any(sparse_size_refusal(series[k]) for k in usable):
                break
            criteria[df] = sum(_criterion(series[k], auto[name].kind) for k in usable)
        if not usable:
            raise InputError(f"too few rows to choose the df of {name!r}; give it a number.")
        data = with_df(data, name, min(criteria, key=criteria.__getitem__))
    return data


def _has_rows_to_spare(data: Dataset) -> bool:
    fixed = (term for term in data.covariates.values() if term.kind != "cluster")
    return data.n >= 2 * sum(map(column_count, fixed)) and not sparse_size_refusal(data)


def raise_df(data: Dataset, kinds: Collection[str]) -> Dataset:
    """Raise the df of covariates of these `kinds` where that lowers the criterion.

    A trend's may grow at most fourfold.
    """
    for kind in (kind for kind in CRITERIA if kind in kinds):
        for name in [name for name, term in data.covariates.items() if term.kind == kind]:
            df, largest = data.covariates[name].fixed_df, _largest_df(data.covariates[name])
            larger = (
                {round(k * df) for k in _TREND_FACTORS} if kind == "trend" else _RAISED_SMOOTH_DF
            )
            if candidates := sorted(k for k in larger if df < k <= largest):
                model = _with_pilot_effects(data) if kind == "trend" else data
                criteria = {k: _criterion(with_df(model, name, k), kind) for k in (df, *candidates)}
                data = with_df(data, name, min(criteria, key=criteria.__getitem__))
    return data

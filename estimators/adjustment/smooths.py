"""Choosing the df of a covariate's spline, where the user has asked for that.

A smooth covariate's is chosen by BIC. What a trend misses, such as an epidemic, confounds the
exposure, so a trend's is chosen by AIC, which asks less of a column. Neither is ever lowered.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from dgps import Covariate, Dataset, Family
from estimators.adjustment.design import Adjustment
from estimators.adjustment.solver import fit_covariates
from estimators.splines.crossbasis import pilot_columns

_SIZES = (3, 6, 12, 24)
_ROWS_FOR_A_COLUMN = 30
_TREND_FACTORS = (1.5, 2, 3, 4)
_TIMES_FOR_A_COLUMN, _MOST_TREND_COLUMNS = 12, 1000
_PILOT_DF, _DRIFT_DF = 5, 3


def _criterion(data: Dataset, price: float) -> float:
    """The covariates' misfit, with the dispersion profiled out, plus `price` for each column."""
    adjustment, family, y = Adjustment(data, random_clusters=True), data.family, data.outcome
    solver, rest = fit_covariates(adjustment, y, data.offsets, family)
    deviance = family.deviance(y, (rest + solver.values)[0])
    scaled = family is Family.GAUSSIAN or (family.counts and deviance > data.n)
    misfit = data.n * (1 + np.log(max(deviance, 1e-300) / data.n)) if scaled else deviance
    return float(misfit + price * adjustment.fixed)


def _with_df(data: Dataset, name: str, df: int) -> Dataset:
    return replace(
        data, covariates={**data.covariates, name: replace(data.covariates[name], df=df)}
    )


def _best_df(data: Dataset, name: str, sizes: Iterable[int], price: float) -> int:
    """The covariate's own `df`, or the best of the greater `sizes`."""
    own = data.covariates[name].df
    richer = sorted({df for df in sizes if df > own})
    if not richer:
        return own
    return min([own, *richer], key=lambda df: _criterion(_with_df(data, name, df), price))


def select_smooth_df_by_bic(data: Dataset) -> Dataset:
    """The same data, with the `df` of each smooth covariate raised in turn if BIC prefers that."""
    for name, item in data.covariates.items():
        if item.kind == "smooth":
            most = min(len(np.unique(item.values)) - 1, data.n // _ROWS_FOR_A_COLUMN)
            sizes = (df for df in _SIZES if df <= most)
            data = _with_df(data, name, _best_df(data, name, sizes, np.log(data.n)))
    return data


def _with_pilot_effects(data: Dataset) -> Dataset:
    """With each exposure's cross-basis among the covariates, so that no trend is paid for it."""
    covariates, prefix = dict(data.covariates), "+".join([*data.covariates, *data.exposures])
    for exposure in data.exposures.values():
        for column in pilot_columns(exposure, _PILOT_DF, _PILOT_DF).T:
            covariates[f"{prefix}+{len(covariates)}"] = Covariate(column)
    return replace(data, covariates=covariates, adjust={})


def select_trend_df_by_aic(data: Dataset) -> Dataset:
    """The same data, with the `df` of each trend raised, at most fourfold, if AIC prefers that."""
    for name, item in data.covariates.items():
        if item.kind == "trend":
            most = min(len(np.unique(item.values)) // _TIMES_FOR_A_COLUMN, _MOST_TREND_COLUMNS)
            sizes = [df for factor in _TREND_FACTORS if (df := round(factor * item.df)) <= most]
            if sizes:
                data = _with_df(data, name, _best_df(_with_pilot_effects(data), name, sizes, 2))
    return data


def with_chosen_df(data: Dataset, kinds: Collection[str]) -> Dataset:
    """The same data, with the df chosen for the covariates of these kinds."""
    data = select_trend_df_by_aic(data) if "trend" in kinds else data
    return select_smooth_df_by_bic(data) if "smooth" in kinds else data


def with_coarse_trends(data: Dataset) -> Dataset:
    """The same data, with trends whose splines carry only the slow drift beneath a network."""
    for name, item in data.covariates.items():
        if item.kind == "trend":
            data = _with_df(data, name, min(item.df, _DRIFT_DF))
    return data

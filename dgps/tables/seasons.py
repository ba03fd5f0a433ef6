"""Whether anything in a model adjusts for the season. A term's values decide, and not its name."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dgps.dataset import YEAR, Covariate, Dataset
from dgps.families import Array
from dgps.tables.date_parts import role_of
from dgps.tables.model import TableModel

_SEASONAL_ROLES = ("quarter", "month", "week", "day of the year")


def explained(factor: Covariate, values: Array) -> float:
    """The share of the variance of `values` (rows, k) that is between the factor's levels."""
    within = values - pd.DataFrame(values).groupby(factor.codes).transform("mean").to_numpy()
    return float(1 - within.var(axis=0).sum() / (values.var(axis=0).sum() or np.inf))


def _follows_time(term: Covariate, days: Array) -> bool:
    if term.discrete:
        return explained(term, days[:, None]) > 0.7
    return bool(np.ptp(term.values) and abs(np.corrcoef(term.values, days)[0, 1]) > 0.85)


def _follows_season(term: Covariate, days: Array) -> bool:
    """A factor whose levels each keep to a season; a number that the time of year fixes; or a
    spline of time with 2 df a year or more.
    """
    if term.kind == "season":
        return True
    angles = 2 * np.pi * days / YEAR
    if term.discrete:
        return explained(term, np.c_[np.cos(angles), np.sin(angles)]) > 0.35
    if _follows_time(term, days):
        pieces = len(term.by.levels) if term.by else 1
        is_spline = term.is_spline and len(np.unique(term.values)) > 0.5 * len(np.unique(days))
        return is_spline and (
            term.df == "auto" or pieces * term.fixed_df >= 2 * float(np.ptp(days)) / YEAR
        )
    values = pd.Series(term.values)
    usual = values.groupby(days % YEAR // 7).transform("median")
    spread = (values - values.median()).abs().median()
    return bool((values - usual).abs().median() < 0.1 * spread)


def season_cautions(
    data: Dataset, dates: np.ndarray | None, step: str, model: TableModel
) -> Iterator[str]:
    """A remark on a series whose covariates are the user's own, or that has no dates."""
    if not any(len(x.series) < data.n * len(x.lags) for x in data.exposures.values()):
        return
    terms = [*data.covariates.values(), *filter(None, [data.strata])]
    if dates is None or "year" in step or step == "12 months":
        names = [spec.column or name for name, spec in model.covariate.items()]
        has_season = has_trend = bool(data.strata) or any(
            spec.kind == "trend" or spec.calendar or role_of(name) in _SEASONAL_ROLES
            for name, spec in zip(names, model.covariate.values(), strict=True)
        )
    else:
        days = dates.astype(np.float64)
        has_season = any(_follows_season(term, days) for term in terms)
        has_trend = any(_follows_time(term, days) for term in terms)
    if not has_season:
        lacking = f"Nothing adjusts for season{'' if has_trend else ' or trend'}"
        if dates is None:
            yield f"{lacking}, since the rows have no calendar dates. A real series needs them."
        else:
            yield (
                f"{lacking}, since the model's covariates are taken as written. A real series "
                'needs that: add season = { kind = "season" } to them.'
            )

"""The grids on which a fit's effects are evaluated, and cautions about the model."""

from collections.abc import Sequence

import numpy as np

from dgps import Dataset, InputError
from dgps.dataset import used_values
from dgps.families import Array
from dgps.ranges import parse_grid
from dgps.settings import first_few
from dgps.subsets import group_rows, of_outcome, trend_df_on
from dgps.tables.model import TableModel
from dgps.tables.table import key
from estimators.regression.covariates import Adjustment
from estimators.regression.limits import too_large, too_wide
from harness.spec.scenarios import Points


def round_grid(low: float, high: float) -> Array:
    """About 100 to 250 round numbers within the range."""
    exponent = np.floor(np.log10((high - low) / 100))
    step = max(k * 10**exponent for k in (1, 2, 5) if k * 10**exponent <= (high - low) / 99)
    steps = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return np.unique(np.round(steps * step, int(-exponent)).clip(low, high)) + 0.0


def exposure_points(data: Dataset, model: TableModel) -> tuple[dict[str, Points], list[str]]:
    """Each exposure's grid and reference, and cautions about them.

    By default the grid spans the data, and the reference is their median. The median also stands
    in for the reference "minimum", which is known only after fitting.
    """
    points, cautions = {}, []
    for name in data.targets:
        spec, values = model.exposure[name], used_values(data.exposures[name])
        low, high = float(values.min()), float(values.max())
        span = f"the data, which run from {low:.6g} to {high:.6g}"
        median = float(np.median(values))
        reference = spec.reference if isinstance(spec.reference, float) else median
        if not low <= reference <= high:
            raise InputError(f"the reference value {reference:g} of {name!r} is outside {span}.")
        grid = round_grid(low, high) if spec.grid is None else parse_grid(spec.grid)
        if grid[0] < low or grid[-1] > high:
            cautions.append(
                f"The grid {spec.grid} of {name!r} goes beyond {span}; effects there are "
                "extrapolated."
            )
        points[name] = Points(grid, reference, data.exposures[name].lags)
    return points, cautions


def covariate_points(data: Dataset) -> dict[str, Points]:
    """Each covariate's grid and reference.

    The reference is a factor's first level, or a number's median. Clusters are not reported.
    """
    points = {}
    for name, covariate in data.covariates.items():
        if covariate.kind == "categorical":
            points[name] = Points(np.arange(float(len(covariate.levels))), 0.0, range(1))
        elif not covariate.discrete:
            count = 1001 if covariate.kind == "trend" else 101
            grid = np.linspace(covariate.values.min(), covariate.values.max(), count)
            points[name] = Points(grid, float(np.median(covariate.values)), range(1))
    return points


def _aliasing_notes(data: Dataset) -> list[str]:
    """Notes on the covariates' columns that the built-in estimators drop as aliased."""
    notes = [] if too_wide(data) else Adjustment(data, random_clusters=True).notes()
    if any(c.kind == "cluster" for c in data.covariates.values()) and not too_large(data, 0):
        extra = (note for note in Adjustment(data).notes() if note not in notes)
        notes += [f"{note} That is where clusters are fitted as fixed effects." for note in extra]
    return notes


def model_cautions(data: Dataset, model: TableModel, merged: Sequence[str]) -> list[str]:
    """Cautions about aliased columns, a shared intercept, and a lack of seasonal adjustment.

    `merged` names the estimators that fit all groups' rows as one set.
    """
    first_outcome = of_outcome(data, (data.outcomes or [None])[0])
    cautions = _aliasing_notes(first_outcome) if merged or not data.groups else []
    if data.strata:
        return cautions
    columns = {key(spec.column or name) for name, spec in model.covariate.items() if spec.discrete}
    if merged and model.group and key(model.group) not in columns:
        cautions.append(
            f"All groups share one intercept in {', '.join(merged)}. If their levels differ, make "
            f"{model.group!r} a categorical covariate in a --model file."
        )
    is_series = any(len(x.series) < data.n * len(x.lags) for x in data.exposures.values())
    has_trend = any(spec.kind == "trend" or spec.calendar for spec in model.covariate.values())
    if is_series and not has_trend:
        cautions.append(
            "Nothing adjusts for season or trend. Real series usually need that: add a trend "
            "covariate in a --model file."
        )
    return cautions


def shared_out_df(data: Dataset) -> list[str]:
    """A caution for each trend whose df are reduced in the groups that span less time."""
    cautions, groups = [], group_rows(data)
    for name, term in data.covariates.items():
        if term.kind == "trend" and np.ptp(term.values):
            dfs = {group: trend_df_on(term, rows) for group, rows in groups.items()}
            if fewer := [f"{df} in {group!r}" for group, df in dfs.items() if df < term.fixed_df]:
                cautions.append(
                    f"The {term.df} df of {name!r} are for the table's whole span. Where groups "
                    f"have trends of their own, shorter ones get their share: {first_few(fewer)}."
                )
    return cautions

"""Where the effects of a fit are worked out, and cautions about the model."""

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

    By default the grid spans the data, and the reference is their median.

    The median also stands in for "minimum", which only a fitted model can tell.
    """
    points, cautions = {}, []
    for name in data.targets:
        spec, values = model.exposure[name], used_values(data.exposures[name])
        low, high = float(values.min()), float(values.max())
        span = f"the data, which run from {low:.6g} to {high:.6g}"
        reference = (
            spec.reference if isinstance(spec.reference, float) else float(np.median(values))
        )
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

    Levels against the first, and numbers against their median. Clusters are not reported.
    """
    points = {}
    for name, item in data.covariates.items():
        if item.kind == "categorical":
            points[name] = Points(np.arange(float(len(item.levels))), 0.0, range(1))
        elif not item.discrete:
            count = 1001 if item.kind == "trend" else 101
            grid = np.linspace(item.values.min(), item.values.max(), count)
            points[name] = Points(grid, float(np.median(item.values)), range(1))
    return points


def _aliased(data: Dataset) -> list[str]:
    """Which of the covariates' columns the built-in estimators drop."""
    notes = [] if too_wide(data) else Adjustment(data, random_clusters=True).notes()
    if any(item.kind == "cluster" for item in data.covariates.values()) and not too_large(data, 0):
        more = (note for note in Adjustment(data).notes() if note not in notes)
        notes += [f"{note} That is where clusters are fitted as fixed effects." for note in more]
    return notes


def model_cautions(data: Dataset, model: TableModel, merged: Sequence[str]) -> list[str]:
    """`merged` names the estimators that take any groups' rows as one set."""
    first, terms = of_outcome(data, (data.outcomes or [None])[0]), model.covariate
    cautions = _aliased(first) if merged or not data.groups else []
    if data.strata:
        return cautions
    columns = {key(spec.column or name) for name, spec in terms.items() if spec.discrete}
    if merged and model.group and key(model.group) not in columns:
        cautions.append(
            f"All groups share one intercept in {', '.join(merged)}. If their levels differ, make "
            f"{model.group!r} a categorical covariate in a --model file."
        )
    series = any(len(x.series) < data.n * len(x.lags) for x in data.exposures.values())
    if series and not any(spec.kind == "trend" or spec.calendar for spec in terms.values()):
        cautions.append(
            "Nothing adjusts for season or trend. Real series usually need that: add a trend "
            "covariate in a --model file."
        )
    return cautions


def shared_out_df(data: Dataset) -> list[str]:
    """A caution for each trend of which some groups, spanning less time, get fewer df."""
    cautions, groups = [], group_rows(data)
    for name, item in data.covariates.items():
        if item.kind == "trend" and np.ptp(item.values):
            each = {group: trend_df_on(item, rows) for group, rows in groups.items()}
            if fewer := [f"{df} in {group!r}" for group, df in each.items() if df < item.fixed_df]:
                cautions.append(
                    f"The {item.df} df of {name!r} are for the table's whole span. Where groups "
                    f"have trends of their own, shorter ones get their share: {first_few(fewer)}."
                )
    return cautions

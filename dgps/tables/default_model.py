"""What a table's model gets where its user states nothing: terms in time, and an exposure's scale.

The sizes were chosen by the real-noise test on daily, weekly and monthly series; see docs/fit.md.
"""

from math import ceil
from typing import Any

import numpy as np

from dgps.dataset import SEASON_DF, YEAR, Covariate
from dgps.families import Array
from dgps.ranges import parse_grid
from dgps.subsets import determines
from dgps.tables.layout import Layout
from dgps.tables.model import CovariateModel, ExposureModel
from dgps.tables.seasons import explained
from dgps.tables.timeline import Rows
from dgps.transforms import Transform

HARMONICS, DRIFT_DF_A_YEAR = 4, 0.25
_STEPS_FOR_A_HARMONIC = 6
"""So months have two harmonics, and quarters one."""
_MONTHS_TO_CHOOSE = 60
"""With so many months BIC chooses. One is usually best there, but some seasons have two peaks."""
_SHORTEST_SEASON = 90
"""In days. Over less, the drift stands for the season."""
_LONGEST_STEP_WITH_WEEKDAYS = 3
_TIMES_FOR_A_LEVEL = 3
_MOST_DRIFT_DF, _TIMES_FOR_A_DRIFT_DF = 100, 10
_MOST_OWN_COLUMNS, _ROWS_FOR_AN_OWN_COLUMN = 2000, 4
"""Beyond these the groups share a season and a drift: a pooled fit could not solve for theirs."""

SKEWED, _FEWEST_VALUES = 20.0, 30


def _season_df(days: Array, step: float) -> int | str:
    """Two for each harmonic. A part of the year, such as its summers, gets its share of them."""
    if step > YEAR / 3 or np.ptp(days) < _SHORTEST_SEASON:
        return 0
    if 28 <= step <= 31 and len(np.unique(days)) >= _MONTHS_TO_CHOOSE:
        return "auto"
    width = max(step, 7.0)
    share_of_year = min(len(np.unique(days % YEAR // width)) * width / YEAR, 1.0)
    most = max(round(YEAR / step / _STEPS_FOR_A_HARMONIC), 1)
    return 2 * ceil(min(HARMONICS, most) * share_of_year)


def _slow_terms(days: Array, step: float, strata: Covariate | None) -> dict[str, dict[str, Any]]:
    """The season and the drift, less either that `strata` such as year and month stand for."""
    times, angles = len(np.unique(days)), 2 * np.pi * days / YEAR
    terms: dict[str, dict[str, Any]] = {}
    has_season = strata and explained(strata, np.c_[np.cos(angles), np.sin(angles)]) > 0.7
    if not has_season and (df := _season_df(days, step)):
        terms["season"] = {"kind": "season", "df": df}
    if times > 1 and not (strata and explained(strata, days[:, None]) > 0.7):
        df = round(DRIFT_DF_A_YEAR * (np.ptp(days) + step) / YEAR)
        df = max(min(df, times // _TIMES_FOR_A_DRIFT_DF, _MOST_DRIFT_DF), 1)
        terms["drift"] = {"kind": "trend", "calendar": "time", "df": df}
    return terms


def default_covariates(
    layout: Layout, rows: Rows, strata: Covariate | None
) -> dict[str, CovariateModel]:
    """A season, a slow drift, and the weekday and the hour where the steps have them.

    Each group gets a season and a drift of its own. Rows without calendar dates get nothing.
    """
    if layout.times is None or layout.times.dates is None:
        return {}
    days = layout.times.dates.to_numpy()[rows].astype("datetime64[D]").astype(np.float64)
    steps, model = layout.steps[rows], layout.model
    step = float((np.ptp(days) or 1.0) / (np.ptp(steps) or 1.0))
    terms = _slow_terms(days, step, strata)

    sizes = np.bincount(layout.groups[rows])
    groups, columns = (
        np.count_nonzero(sizes),
        sum(SEASON_DF if x["df"] == "auto" else x["df"] for x in terms.values()),
    )
    has_rows = np.median(sizes[sizes > 0]) >= _ROWS_FOR_AN_OWN_COLUMN * columns
    if groups > 1 and has_rows and groups * columns <= _MOST_OWN_COLUMNS:
        terms = {name: term | {"by": model.group} for name, term in terms.items()}

    cycles = {"weekday": step <= _LONGEST_STEP_WITH_WEEKDAYS, "hour": step < 0.75}
    for part in (part for part, applies in cycles.items() if applies):
        cycle = Covariate(layout.calendar(part, part).to_numpy()[rows], "categorical")
        levels = len(np.unique(cycle.values))
        is_estimable = 1 < levels <= len(np.unique(steps)) / _TIMES_FOR_A_LEVEL
        if is_estimable and not (strata and determines(strata, cycle)):
            terms[part] = {"kind": "categorical", "calendar": part}
    return {
        f"{name} of the date" if name in model.exposure else name: CovariateModel(**term)
        for name, term in terms.items()
    }


def default_transform(values: Array, spec: ExposureModel) -> Transform | None:
    """A scale for an exposure whose 99th percentile is over `SKEWED` times its median.

    On its own scale a few high values would decide the curve. The percentiles are of the positive
    `values`, which must be most of them. The scale must also suit the points that `spec` asks for.
    An `increment` asks for a line on the original scale.
    """
    positive = values[values > 0]
    if spec.increment or 2 * len(positive) <= len(values):
        return None
    if len(np.unique(positive)) < _FEWEST_VALUES:
        return None
    median, high = np.percentile(positive, [50, 99])
    asked = [*(spec.at or ()), *(parse_grid(spec.grid) if spec.grid else ())]
    asked += [spec.reference] if isinstance(spec.reference, float) else []
    if high <= SKEWED * median or (least := min([values.min(), *asked])) < 0:
        return None
    return "log" if least > 0 else "log1p" if median >= 1 else "sqrt"

"""The grids and reference values at which a fit's effects are given."""

import numpy as np

from dgps import Dataset, InputError
from dgps.dataset import used_values
from dgps.families import Array
from dgps.ranges import parse_grid
from dgps.tables.model import TableModel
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
        elif covariate.kind == "season":
            points[name] = Points(np.arange(366.0), 0.0, range(1))
        elif not covariate.discrete:
            count = 1001 if covariate.kind == "trend" else 101
            grid = np.linspace(covariate.values.min(), covariate.values.max(), count)
            points[name] = Points(grid, float(np.median(covariate.values)), range(1))
    return points

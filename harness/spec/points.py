"""The grids and reference values at which a fit's effects are given."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dgps import Covariate, Dataset, InputError
from dgps.dataset import used_values
from dgps.families import Array
from dgps.ranges import parse_grid
from dgps.tables.model import ExposureModel, TableModel, range_key
from dgps.transforms import SCALES
from estimators.regression.covariates import level_names
from harness.spec.scenarios import Points

_MOST_REPORTED_LEVELS = 30


class Wanted(NamedTuple):
    """What is reported of an exposure beside its grid. `ranges` have their ends as written."""

    at: tuple[float, ...]
    increment: float
    ranges: Mapping[str, Sequence[float | str]]

    @classmethod
    def of(cls, spec: ExposureModel, values: Array) -> "Wanted":
        """The increment is by default the largest power of ten in the interquartile range."""
        spread = np.ptp(np.percentile(values, [25, 75])) or np.ptp(values)
        increment = spec.increment or float(10 ** np.floor(np.log10(spread)))
        ranges = {range_key(name): ends for name, ends in (spec.ranges or {}).items()}
        return cls(tuple(dict.fromkeys(spec.at or ())), increment, ranges)

    def ranges_in(self, values: Array, reference: float) -> dict[str, tuple[float, float]]:
        """The ranges' ends as numbers, with percentiles of these `values`."""
        named = {"lowest": -np.inf, "reference": reference, "highest": np.inf}

        def number(end: float | str) -> float:
            if not isinstance(end, str):
                return end
            return named[end] if end in named else float(np.percentile(values, float(end[:-1])))

        return {name: (number(low), number(high)) for name, (low, high) in self.ranges.items()}


def round_grid(low: float, high: float) -> Array:
    """About 100 to 250 round numbers within the range."""
    exponent = np.floor(np.log10((high - low) / 100))
    step = max(k * 10**exponent for k in (1, 2, 5) if k * 10**exponent <= (high - low) / 99)
    steps = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return np.unique(np.round(steps * step, int(-exponent)).clip(low, high)) + 0.0


def _usual_grid(low: float, high: float, transform: str | None) -> Array:
    """With a `transform`, it is evenly spaced on that scale, and rounded to three digits."""
    if transform is None:
        return round_grid(low, high)
    scale = SCALES[transform]
    first, last = scale.forward(np.array([low, high]))
    grid = scale.inverse(np.linspace(first, last, 150))
    return np.unique(np.clip([float(f"{value:.3g}") for value in grid], low, high))


def exposure_points(
    data: Dataset, model: TableModel, curved: Callable[[str], list[str]] | None = None
) -> tuple[dict[str, Points], list[str]]:
    """Each exposure's grid and reference, and cautions about them.

    By default the grid spans the data. Their median stands in for the reference "minimum", which is
    known only after fitting. A reference may lie outside the data only if `curved` names no
    estimator whose curve of that exposure bends there.
    """
    points, cautions = {}, []
    for name in data.targets:
        spec, values = model.exposure[name], used_values(data.exposures[name])
        low, high = float(values.min()), float(values.max())
        span = f"the data, which run from {low:.6g} to {high:.6g}"
        median = float(np.median(values))
        reference = spec.reference if isinstance(spec.reference, float) else median
        if not low <= reference <= high:
            outside = f"reference value {reference:g} of {name!r} is outside {span}"
            if curved is None:
                raise InputError(f"the {outside}.")
            if names := curved(name):
                raise InputError(
                    f"the {outside}. That needs a linear basis, which is not that of "
                    f"{', '.join(names)}."
                )
            cautions.append(f"The {outside}; the effect is taken to go on in a straight line.")
        ends = min(low, reference), max(high, reference)
        grid = _usual_grid(*ends, spec.scale) if spec.grid is None else parse_grid(spec.grid)
        scale = SCALES.get(spec.scale or "")
        if scale and not scale.is_defined(np.r_[grid, spec.at or []]).all():
            raise InputError(
                f"the {spec.transform} of {name!r} needs values {scale.domain}, in 'grid' and 'at'."
            )
        asked = {f"The grid {spec.grid}": grid, f"at = {spec.at}": np.array(spec.at or [low])}
        cautions += [
            f"{what} of {name!r} goes beyond {span}; effects there are extrapolated."
            for what, places in asked.items()
            if places.min() < ends[0] or places.max() > ends[1]
        ]
        points[name] = Points(grid, reference, data.exposures[name].lags)
    return points, cautions


def reported_terms(data: Dataset) -> dict[str, tuple[str, Covariate]]:
    """Each term that is reported, with the name of its covariate.

    A covariate by a factor has a term for each level, unless those are many. Clusters have none.
    """
    terms: dict[str, tuple[str, Covariate]] = {}
    for name, term in data.covariates.items():
        if term.by is None:
            terms |= {} if term.kind == "cluster" else {name: (name, term)}
        elif len(term.by.levels) <= _MOST_REPORTED_LEVELS:
            for code, part in enumerate(level_names(name, term.by)):
                if len(values := term.values[term.by.codes == code]):
                    terms[part] = name, Covariate(values, term.kind)
    return terms


def covariate_points(data: Dataset) -> dict[str, Points]:
    """Each term's grid, and its reference: a factor's first level, or a number's median."""
    points = {}
    for name, (_, covariate) in reported_terms(data).items():
        if covariate.kind == "categorical":
            points[name] = Points(np.arange(float(len(covariate.levels))), 0.0, range(1))
        elif covariate.kind == "season":
            points[name] = Points(np.arange(366.0), 0.0, range(1))
        else:
            count = 1001 if covariate.kind == "trend" else 101
            grid = np.linspace(covariate.values.min(), covariate.values.max(), count)
            points[name] = Points(grid, float(np.median(covariate.values)), range(1))
    return points

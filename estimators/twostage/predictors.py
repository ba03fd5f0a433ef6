"""The predictors of the meta-regression: from their names to each group's row of the design."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dgps import Dataset, InputError
from dgps.dataset import used_values
from dgps.families import Array
from dgps.modifier import MAX_LEVELS
from dgps.settings import unknown
from dgps.subsets import group_rows, histories

_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "range": np.ptp,
    "iqr": lambda x: np.ptp(np.percentile(x, [25, 75])),
    "sd": lambda x: np.std(x, ddof=1),
    "min": np.min,
    "max": np.max,
}
_STATISTIC = re.compile(rf"({'|'.join(_STATISTICS)})\((.+)\)")


def is_statistic(predictor: str) -> bool:
    return bool(_STATISTIC.fullmatch(predictor))


@dataclass(frozen=True, eq=False)
class Predictor:
    """Each group's number or label. Its columns have a mean of 0 over the groups."""

    name: str
    values: Sequence[Any]

    @cached_property
    def levels(self) -> list[str]:
        return sorted({value for value in self.values if isinstance(value, str)})

    def _uncentred(self, values: Sequence[Any]) -> Array:
        if self.levels:
            return np.equal.outer(list(values), self.levels[1:]).astype(np.float64)
        return np.array(values, np.float64)[:, None] / np.std(self.values)

    def columns(self, values: Sequence[Any]) -> Array:
        return self._uncentred(values) - self._uncentred(self.values).mean(axis=0)

    def points(self, given: Sequence[Any] | None) -> dict[str, Any]:
        """The values at which curves are given, by their labels."""
        if self.levels:
            for level in set(given or ()) - set(self.levels):
                raise InputError(f"'curves_at': {unknown('level', level, self.levels)[:-1]}")
            return {level: level for level in given or self.levels[:MAX_LEVELS]}
        if given and isinstance(given[0], str):
            raise InputError(f"'curves_at' needs numbers for {self.name!r}")
        low, high = min(self.values), max(self.values)
        if not given:
            quartiles = [float(f"{q:.4g}") for q in np.percentile(self.values, [25, 75])]
            given = quartiles if low <= quartiles[0] < quartiles[1] <= high else [low, high]
        return {f"{x:.10g}{'' if low <= x <= high else ' (extrapolated)'}": x for x in given}


def _by_group(data: Dataset, name: str) -> Mapping[str, Any]:
    variables = data.group_variables or {}
    if name in variables:
        return variables[name]
    if not (match := _STATISTIC.fullmatch(name)):
        statistics = [f"{key}({next(iter(data.exposures))})" for key in _STATISTICS]
        raise InputError(unknown("predictor", name, [*variables, *statistics])[:-1])
    statistic, term, groups = _STATISTICS[match[1]], match[2].strip(), group_rows(data).items()
    if term in data.exposures:
        exposure = data.exposures[term]
        return {k: float(statistic(used_values(histories(exposure, rows)))) for k, rows in groups}
    numbers = {k: x.values for k, x in data.covariates.items() if not x.discrete}
    if term not in numbers:
        problem = unknown("exposure or covariate", term, [*data.exposures, *numbers])
        raise InputError(f"the predictor {name!r}: {problem[:-1]}")
    return {k: float(statistic(numbers[term][rows])) for k, rows in groups}


def design(predictors: Sequence[Predictor], groups: int) -> Array:
    """An intercept, and then each predictor's columns."""
    return np.hstack([np.ones((groups, 1)), *(p.columns(p.values) for p in predictors)])


def read_predictors(data: Dataset, names: Sequence[str], groups: Sequence[str]) -> list[Predictor]:
    """The predictors in these `groups`, or an `InputError` if the groups cannot support them."""
    predictors: list[Predictor] = []
    for name in names:
        by_group = _by_group(data, name)
        if len(set(values := [by_group[group] for group in groups])) == 1:
            raise InputError(f"the predictor {name!r} is the same in every group")
        predictors.append(Predictor(name, values))
        columns = design(predictors, len(groups))
        if columns.shape[1] >= len(groups):
            raise InputError(
                f"{len(groups)} groups are too few for the predictors: up to {name!r}, they and "
                f"the intercept take {columns.shape[1]} columns"
            )
        if np.linalg.matrix_rank(columns, 1e-7) < columns.shape[1]:
            raise InputError(f"the predictor {name!r} is determined by those before it")
    return predictors

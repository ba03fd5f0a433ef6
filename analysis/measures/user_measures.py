"""User-defined performance measures: functions of one replicate's estimates and the truth."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa

from analysis.measures import metrics
from analysis.measures.cells import TARGETS, Panel
from analysis.measures.metrics import Array, Measure
from analysis.results import Results

TARGET = "own"
"""The `target` of their rows in summary.csv."""

Function = Callable[[Any, Any], Any]
Functions = Sequence[Function] | Mapping[str, Function]


def named(functions: Functions | Function | None) -> dict[str, Function]:
    """The functions by name. Raise ValueError unless each is callable and has a distinct name."""
    if isinstance(functions, Mapping):
        pairs = list(functions.items())
    else:
        listed = [functions] if callable(functions) else functions or ()
        pairs = [(getattr(function, "__name__", "<lambda>"), function) for function in listed]
    for name, function in pairs:
        if not callable(function):
            raise ValueError(f"a measure must be a function; got {function!r}.")
        if name == "<lambda>" or [other for other, _ in pairs].count(name) > 1:
            raise ValueError("each measure needs a name of its own; a dict gives them names.")
    return {str(name): function for name, function in pairs}


def _read_only(values: Array) -> Array:
    """A read-only copy, so that one measure cannot alter what the next one sees."""
    values = values.copy()
    values.flags.writeable = False
    return values


def _estimate(rows: pa.Table, index: int, truth: Array) -> SimpleNamespace:
    """One row of errors as a measure's argument: `value`, `lower`, `upper` and `se`."""
    arrays: dict[str, Any] = dict.fromkeys(("error", "lower", "upper", "se"))
    for name in arrays:
        if (cell := rows[name][index]).is_valid:
            arrays[name] = _read_only(cell.values.to_numpy().reshape(truth.shape))
    return SimpleNamespace(value=_read_only(truth + arrays.pop("error")), **arrays)


def _replicates(results: Results, panel: Panel, truth: Any) -> Iterator[tuple[str, int, Any]]:
    """Each fit's estimator, replicate and estimates. A fit's two targets are in one file."""
    wanted = panel.rows()
    columns = ["estimator", "replicate", "target", "error", "lower", "upper", "se"]
    for fragment in results.errors.get_fragments():
        rows = fragment.to_table(results.errors.schema, columns, wanted, use_threads=False)
        fits: dict[tuple[str, int], dict[str, Any]] = {}
        keys = zip(*(rows[name].to_pylist() for name in columns[:3]), strict=True)
        for index, (name, replicate, target) in enumerate(keys):
            by_target = fits.setdefault((name, replicate), dict.fromkeys(TARGETS))
            by_target[target] = _estimate(rows, index, getattr(truth, target))
        yield from ((*key, SimpleNamespace(**by_target)) for key, by_target in fits.items())


def _is_partial(estimate: Any) -> bool:
    parts = (estimate.cumulative, estimate.surface)
    return any(part is None or part.lower is None or part.se is None for part in parts)


def _value(function: Function, estimate: Any, truth: Any) -> float:
    """Call a measure. The result is NaN if it gives None, or needs a part that the fit lacks."""
    try:
        value = function(estimate, truth)
    except (AttributeError, TypeError) as error:
        if _is_partial(estimate) and "NoneType" in str(error):
            return np.nan
        raise
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if not isinstance(value, numbers.Real | None):
        raise TypeError(f"it must return one number or None; got {type(value).__name__}")
    if value in (np.inf, -np.inf):
        raise ValueError("it returned an infinite number")
    return np.nan if value is None else float(value)


@dataclass
class UserMeasures:
    """`means` has, for each panel, estimator and name, the mean and the replicates behind it."""

    names: list[str] = field(default_factory=list)
    means: dict[tuple[Panel, str], dict[str, tuple[Measure, int]]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def add(
        self,
        results: Results,
        panel: Panel,
        estimators: Sequence[str],
        functions: Mapping[str, Function],
    ) -> None:
        """Evaluate the measures on a panel. One that ever raises is n/a for that estimator."""
        arrays = {"grid": panel.grid, "lags": panel.lags, "surface": panel.surface}
        arrays["cumulative"] = panel.truth("cumulative")
        labels = {"dgp": panel.dgp, "exposure": panel.exposure, "reference": panel.reference}
        labels |= {"group": panel.group, "outcome": panel.outcome}
        truth = SimpleNamespace(**labels, **{k: _read_only(v) for k, v in arrays.items()})
        truth.surface = truth.surface if panel.has_surface else None
        values = {(k, name): dict[int, float]() for k in estimators for name in functions}
        failures: dict[tuple[str, str], tuple[int, str]] = {}
        for estimator, replicate, estimate in _replicates(results, panel, truth):
            for name, function in functions.items():
                try:
                    values[estimator, name][replicate] = _value(function, estimate, truth)
                except Exception as error:
                    key, failure = (estimator, name), f"{type(error).__name__}: {error}"
                    if key not in failures or (replicate, failure) < failures[key]:
                        failures[key] = (replicate, failure)
        self.names = list(functions)
        for (estimator, name), by_replicate in values.items():
            if failed := failures.get((estimator, name)):
                by_replicate = {}
                self.problems.append(
                    f"The measure {name} is n/a for {estimator} on {panel.label}: in replicate "
                    f"{failed[0]} it failed with {failed[1]}"
                )
            kept = np.array([v for _, v in sorted(by_replicate.items()) if not np.isnan(v)])
            self.means.setdefault((panel, estimator), {})[name] = (metrics.mean(kept), len(kept))

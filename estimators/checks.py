"""What every estimator must do."""

import json
import pickle
from dataclasses import replace

import numpy as np

from dgps import Dataset, Exposure
from dgps.families import Array
from estimators.base import Effects, Estimate, Estimator, Fitted, Needs
from estimators.examples import example


class BadEstimate(ValueError):
    """An estimator returned something that cannot be scored."""


def _checked_array(values: object, shape: tuple[int, ...], what: str) -> Array:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != shape:
        raise BadEstimate(f"{what} has shape {array.shape}, but must have {shape}")
    if not np.isfinite(array).all():
        raise BadEstimate(f"{what} is not finite at {np.sum(~np.isfinite(array))} points")
    return array


def checked_estimate(estimate: object, shape: tuple[int, ...], target: str) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise BadEstimate(f"the {target} effect must be an Estimate; got {type(estimate).__name__}")
    value = _checked_array(estimate.value, shape, f"the {target} estimate")
    intervals = {}
    for name, limits in {"": (estimate.lower, estimate.upper), **estimate.intervals}.items():
        what = f"the {target} {name} interval".replace("  ", " ")
        lower, upper = (_checked_array(limit, shape, what) for limit in limits)
        if (lower > upper).any():
            raise BadEstimate(f"{what} has a lower limit above its upper limit")
        intervals[str(name)] = (lower, upper)
    se = None if estimate.se is None else _checked_array(estimate.se, shape, f"the {target} se")
    return Estimate(value, *intervals.pop(""), se, intervals)


def checked_effects(fitted: object, name: str, grid: Array, reference: float, lags: int) -> Effects:
    """The model's effects as finite arrays of the right shapes, or `BadEstimate`."""
    if not isinstance(fitted, Fitted):
        raise BadEstimate(f"fit() must return a Fitted; got {type(fitted).__name__}")
    effects = fitted.effects(name, grid.copy(), reference)
    if not isinstance(effects, Effects):
        raise BadEstimate(f"effects() must return an Effects; got {type(effects).__name__}")
    return Effects(
        checked_estimate(effects.cumulative, grid.shape, "cumulative"),
        checked_estimate(effects.surface, (len(grid), lags), "surface"),
        {str(k): _checked_array(v, grid.shape, f"part {k!r}") for k, v in effects.parts.items()},
    )


def _require(condition: object, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def check_estimator(estimator: Estimator) -> None:
    """Fit a few small datasets, and raise `AssertionError` at the first broken rule.

    Data of a kind that the estimator refuses are skipped, but it must accept one Poisson series.
    """
    _require(isinstance(estimator, Estimator), "it must be an instance of an Estimator subclass")
    _require(isinstance(estimator.needs(), Needs), "needs() must return a Needs")
    _require(estimator.replace() == estimator, "it must be rebuilt by its own settings")
    single = example(("x",), range(7))
    _require(not estimator.refusal(single), f"it refuses a series: {estimator.refusal(single)}")
    own_columns = Exposure.from_history(single.exposures["x"].history, range(1, 8))
    examples = (
        single,
        replace(single, exposures={"x": own_columns}),
        example(("a b", "c"), range(5)),
    )
    try:
        for data in examples:
            if not estimator.refusal(data):
                _check_fit(estimator, data)
    except BadEstimate as error:
        raise AssertionError(str(error)) from None


def _check_fit(estimator: Estimator, data: Dataset) -> None:
    grid, before = np.array([5.0, 15.0, 20.0, 25.0, 35.0]), pickle.dumps(data)
    fitted = estimator.fit(data, 1)
    _require(pickle.dumps(data) == before, "fit() must not alter the data")
    results = {
        name: checked_effects(fitted, name, grid, 20.0, len(item.lags))
        for name, item in data.exposures.items()
    }
    for effects in results.values():
        curve, surface = effects.cumulative.value, effects.surface.value
        _require(np.allclose(surface[2], 0, atol=1e-6), "effects must be 0 at the reference value")
        _require(np.allclose(surface.sum(1), curve, atol=1e-5), "the surface must sum to the curve")
    name, first = next(iter(results.items()))
    curve, lags = first.cumulative.value, first.surface.value.shape[1]
    _require(0 < curve[3] - curve[1] < 0.8, f"a rise of 0.4 came out as {curve[3] - curve[1]:.3f}")
    moved = checked_effects(fitted, name, grid[:0:-1], 15.0, lags).cumulative.value
    _require(
        np.allclose(moved, curve[:0:-1] - curve[1], atol=1e-4),
        "effects must follow the grid and the reference value that are asked for",
    )
    again = checked_effects(estimator.fit(data, 1), name, grid, 20.0, lags).cumulative
    _require(np.array_equal(again.value, curve), "the same seed must give the same estimate")
    try:
        json.dumps(dict(fitted.diagnostics()), default=plain)
    except (TypeError, ValueError) as error:
        raise AssertionError(f"diagnostics must be plain numbers and text: {error}") from None


def plain(value: object) -> object:
    """For `json.dumps`: NumPy's numbers and arrays as Python's."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not a number, text, list or dict")

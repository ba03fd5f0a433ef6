"""Checks of what a fitted model returns, before it is scored or shown."""

from numbers import Real
from typing import Any

import numpy as np

from dgps.families import Array
from dgps.subsets import Subset
from estimators.interface.base import Effects, Estimate, Fitted


class BadEstimate(ValueError):
    """An estimator returned something that cannot be scored."""


def checked_array(values: object, shape: tuple[int, ...], what: str) -> Array:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != shape:
        raise BadEstimate(f"{what} has shape {array.shape}, but must have {shape}")
    if not np.isfinite(array).all():
        raise BadEstimate(f"{what} is not finite at {np.sum(~np.isfinite(array))} points")
    return array


def checked_fitted(fitted: object) -> Fitted:
    if not isinstance(fitted, Fitted):
        raise BadEstimate(f"fit() must return a Fitted; got {type(fitted).__name__}")
    return fitted


def _checked_limits(limits: Any, shape: tuple[int, ...], what: str) -> tuple[Array, Array]:
    if any(limit is None for limit in limits):
        raise BadEstimate(f"{what} has one limit only; give both or neither")
    lower, upper = (checked_array(limit, shape, what) for limit in limits)
    if (lower > upper).any():
        raise BadEstimate(f"{what} has a lower limit above its upper limit")
    return lower, upper


def checked_estimate(estimate: object, shape: tuple[int, ...], target: str) -> Estimate:
    """Check an estimate's arrays, and add Wald limits if it has only standard errors."""
    if not isinstance(estimate, Estimate):
        raise BadEstimate(f"the {target} effect must be an Estimate; got {type(estimate).__name__}")
    value = checked_array(estimate.value, shape, f"the {target} estimate")
    others = {
        str(name): _checked_limits(limits, shape, f"the {target} {name} interval")
        for name, limits in estimate.intervals.items()
    }
    se = None if estimate.se is None else np.asarray(estimate.se, dtype=np.float64)
    if se is not None and np.isnan(se).all():
        se = None
    elif se is not None:
        checked_array(np.where(np.isnan(se), 0, se), shape, f"the {target} se")
    limits = estimate.lower, estimate.upper
    if all(limit is None for limit in limits):
        if se is None:
            return Estimate(value, intervals=others)
        wald = Estimate.normal(value, checked_array(se, shape, f"the {target} se"))
        limits = wald.lower, wald.upper
    return Estimate(value, *_checked_limits(limits, shape, f"the {target} interval"), se, others)


def _without_rows(estimate: Estimate, extra: list[int]) -> Estimate:
    def cut(values: Any) -> Any:
        return None if values is None else np.delete(values, extra, axis=0)

    others = {name: (cut(low), cut(high)) for name, (low, high) in estimate.intervals.items()}
    value, lower, upper, se = estimate.value, estimate.lower, estimate.upper, estimate.se
    return Estimate(cut(value), cut(lower), cut(upper), cut(se), others)


def _check_centred(values: Array, at_reference: Array, target: str) -> None:
    """Refuse effects that are not zero at the reference value.

    A method may round the reference to a grid of its own, so a small value there passes.
    """
    ratios = np.isclose(at_reference, 1, atol=1e-3).all()
    if ratios or np.abs(at_reference).max() > 0.05 * np.abs(values).max() + 1e-6:
        largest = at_reference.flat[np.abs(at_reference).argmax()]
        hint = "; these look like ratios, so return their logarithms" if ratios else ""
        raise BadEstimate(
            f"effects must be 0 at the reference value, as contrasts on the link scale, but the "
            f"{target} estimate is {largest:.3g} there{hint}"
        )


def checked_effects(fitted: object, name: str, grid: Array, reference: float, lags: int) -> Effects:
    """The model's effects as finite, centred arrays of the right shapes, or `BadEstimate`.

    The model is asked for the reference value too, if the grid lacks it.
    """
    extra = [] if reference in grid else [int(np.sum(grid < reference))]
    asked = np.insert(grid, extra, reference)
    effects = checked_fitted(fitted).effects(name, asked.copy(), reference)
    if not isinstance(effects, Effects):
        raise BadEstimate(f"effects() must return an Effects; got {type(effects).__name__}")
    estimates = {}
    for target, shape in (("cumulative", asked.shape), ("surface", (len(asked), lags))):
        if target == "cumulative" or effects.surface is not None:
            estimate = checked_estimate(getattr(effects, target), shape, target)
            _check_centred(estimate.value, estimate.value[asked == reference], target)
            estimates[target] = _without_rows(estimate, extra)
    parts = {
        str(key): np.delete(checked_array(values, asked.shape, f"part {key!r}"), extra)
        for key, values in effects.parts.items()
    }
    return Effects(**estimates, parts=parts)


def fitted_for(fitted: object, subset: Subset) -> Fitted | None:
    """The model of a group or an outcome; None for a group that has no effects of its own."""
    fitted = checked_fitted(fitted)
    if subset.outcome is not None and (fitted := fitted.of_outcome(subset.outcome)) is None:
        raise BadEstimate(f"of_outcome() must return a Fitted for {subset.outcome!r}; got None")
    return fitted if subset.group is None else fitted.of_group(subset.group)


def given_targets(effects: Effects) -> dict[str, Estimate]:
    """The cumulative curve, and the surface if there is one, by name."""
    surface = {} if effects.surface is None else {"surface": effects.surface}
    return {"cumulative": effects.cumulative, **surface}


def _checked_probability(probability: Any, method: str) -> float | None:
    if probability is not None and not (
        isinstance(probability, Real) and 0 <= float(probability) <= 1
    ):
        raise BadEstimate(f"{method}() must be from 0 to 1, or None; got {probability!r}")
    return None if probability is None else float(probability)


def checked_p_value(fitted: Fitted, exposure: str) -> float | None:
    return _checked_probability(fitted.no_effect_p_value(exposure), "no_effect_p_value")


def checked_null_probability(fitted: Fitted, exposure: str) -> float | None:
    return _checked_probability(fitted.null_probability(exposure), "null_probability")

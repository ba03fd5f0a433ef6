"""What the effects of every fit must be like, for them to be scored or shown."""

import numpy as np

from dgps.families import Array
from estimators.base import Effects, Estimate, Fitted


class BadEstimate(ValueError):
    """An estimator returned something that cannot be scored."""


def checked_array(values: object, shape: tuple[int, ...], what: str) -> Array:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != shape:
        raise BadEstimate(f"{what} has shape {array.shape}, but must have {shape}")
    if not np.isfinite(array).all():
        raise BadEstimate(f"{what} is not finite at {np.sum(~np.isfinite(array))} points")
    return array


def checked_estimate(estimate: object, shape: tuple[int, ...], target: str) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise BadEstimate(f"the {target} effect must be an Estimate; got {type(estimate).__name__}")
    value = checked_array(estimate.value, shape, f"the {target} estimate")
    intervals = {}
    for name, limits in {"": (estimate.lower, estimate.upper), **estimate.intervals}.items():
        what = f"the {target} {name} interval".replace("  ", " ")
        lower, upper = (checked_array(limit, shape, what) for limit in limits)
        if (lower > upper).any():
            raise BadEstimate(f"{what} has a lower limit above its upper limit")
        intervals[str(name)] = (lower, upper)
    se = None if estimate.se is None else checked_array(estimate.se, shape, f"the {target} se")
    return Estimate(value, *intervals.pop(""), se, intervals)


def _without(estimate: Estimate, extra: list[int]) -> Estimate:
    def cut(values: Array) -> Array:
        return np.delete(values, extra, axis=0)

    se = None if estimate.se is None else cut(estimate.se)
    others = {name: (cut(low), cut(high)) for name, (low, high) in estimate.intervals.items()}
    return Estimate(cut(estimate.value), cut(estimate.lower), cut(estimate.upper), se, others)


def _check_centred(values: Array, at_reference: Array, target: str) -> None:
    """Refuse effects that are not zero at the reference value.

    A method may round the reference to a grid of its own, so a small value there passes.
    """
    ratios = np.isclose(at_reference, 1, atol=1e-3).all()
    if ratios or np.abs(at_reference).max() > 0.05 * np.abs(values).max() + 1e-6:
        found = at_reference.flat[np.abs(at_reference).argmax()]
        hint = "; these look like ratios, so return their logarithms" * bool(ratios)
        raise BadEstimate(
            f"effects must be 0 at the reference value, as contrasts on the link scale, but the "
            f"{target} estimate is {found:.3g} there{hint}"
        )


def checked_effects(fitted: object, name: str, grid: Array, reference: float, lags: int) -> Effects:
    """The model's effects as finite, centred arrays of the right shapes, or `BadEstimate`.

    The model is asked for the reference value too, if the grid lacks it.
    """
    if not isinstance(fitted, Fitted):
        raise BadEstimate(f"fit() must return a Fitted; got {type(fitted).__name__}")
    extra = [] if reference in grid else [int(np.sum(grid < reference))]
    asked = np.insert(grid, extra, reference)
    effects = fitted.effects(name, asked.copy(), reference)
    if not isinstance(effects, Effects):
        raise BadEstimate(f"effects() must return an Effects; got {type(effects).__name__}")
    estimates = []
    for target, shape in (("cumulative", asked.shape), ("surface", (len(asked), lags))):
        estimate = checked_estimate(getattr(effects, target), shape, target)
        _check_centred(estimate.value, estimate.value[asked == reference], target)
        estimates.append(_without(estimate, extra))
    parts = {
        str(key): np.delete(checked_array(values, asked.shape, f"part {key!r}"), extra)
        for key, values in effects.parts.items()
    }
    return Effects(estimates[0], estimates[1], parts)


def plain(value: object) -> object:
    """For `json.dumps`: NumPy's numbers and arrays as Python's."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not a number, text, list or dict")

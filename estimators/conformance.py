"""What every estimator must do: `check_estimator`."""

import os
import pickle
import warnings
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dgps import Dataset, Exposure
from dgps.families import Array
from dgps.scenarios.pitfalls import Kind, Pitfall
from dgps.text_files import read_text
from estimators.composition.adjustment_sets import refusal
from estimators.interface.base import Effects, Estimate, Estimator, Fitted, Needs
from estimators.interface.checks import (
    BadEstimate,
    checked_array,
    checked_effects,
    checked_null_probability,
    checked_p_value,
)
from estimators.interface.diagnostics import plain
from estimators.interface.examples import example
from estimators.interface.python_files import is_python_file, loaded_class
from estimators.interface.support import Support
from estimators.rbridge.helpers import find_helpers, strings_read
from estimators.rbridge.plugin import REstimator

_LOW, _HIGH = 15.0, 25.0
"""The trials test the cumulative effect at `_HIGH` against `_LOW`, both well inside the data."""


@dataclass(frozen=True)
class _Trial:
    """A simulated dataset of one `kind`, with the true `effect`. Messages call it `what`."""

    kind: Kind
    effect: float
    rows: int
    what: str


_TRIALS = (
    _Trial("confounder", 0.0, 1500, "a confounder among the covariates"),
    _Trial("levels", 0.0, 1500, "groups whose levels differ"),
    _Trial("offset", 0.0, 3000, "an offset that differs between groups"),
    _Trial("levels", 0.8, 1500, "groups whose levels differ"),
    _Trial("small-counts", 0.8, 4000, "a mean count near 1"),
    _Trial("bernoulli", 1.2, 6000, "a bernoulli outcome"),
    _Trial("gaussian", 2.0, 1500, "a gaussian outcome in natural units"),
)


def _require(condition: object, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def check_estimator(estimator: Estimator | str | Path, /, **settings: Any) -> None:
    """Test an estimator on about twenty small datasets, for the form and the truth of its effects.

    Data that it refuses are skipped, but it must accept one Poisson series.

    Parameters
    ----------
    estimator : Estimator, str or Path
        An instance, "file.py:Class", or the path of an R file. The class may be left out if the
        file has only one. An R file refuses data through its `refusal`, or without one by `stop`.
    **settings
        Settings to change in the instance, or to give to the file.

    Raises
    ------
    AssertionError
        At the first rule that it breaks, saying which.

    Examples
    --------
    >>> from estimators import get_estimator
    >>> check_estimator(get_estimator("dlnm"), lag_log_knots=1)
    """
    if isinstance(estimator, str | Path) and is_python_file(str(estimator)):
        with loaded_class(str(estimator)) as method:
            _check(method(**settings))
    elif isinstance(estimator, str | Path):
        source, folders = read_text(Path(estimator)), (Path(estimator).parent, Path())
        helpers = find_helpers(source, folders, settings)
        strings = [text for code in (source, *helpers.values()) for text in strings_read(code)]
        paths = (folders[0] / text for text in strings if text.strip("./"))
        reads_beside = any(map(os.path.exists, paths))
        with chdir(folders[0] if reads_beside else Path()):
            _check(REstimator.of(source, helpers, settings))
    else:
        _check(estimator.replace(**settings) if settings else estimator)


def _check(estimator: Estimator) -> None:
    _require(isinstance(estimator, Estimator), "it must be an instance of an Estimator subclass")
    _require(isinstance(estimator.needs(), Needs), "needs() must return a Needs")
    _require(
        isinstance(estimator.supported_data(), Support), "supported_data() must return a Support"
    )
    _require(estimator.replace() == estimator, "it must be rebuilt by its own settings")
    single = example(("x",), range(7))
    _require(not (reason := refusal(estimator, single)), f"it refuses a series: {reason}")
    from_history = Exposure.from_history(single.exposures["x"].history, range(1, 8))
    try:
        _check_fit(estimator, single)
        for data in (
            replace(single, exposures={"x": from_history}),
            example(("a b", "c"), range(5)),
        ):
            if not _refuses(estimator, data):
                _check_fit(estimator, data)
        _check_link_scale(estimator)
        _check_order(estimator)
        for trial in _TRIALS:
            _check_trial(estimator, trial)
    except BadEstimate as error:
        raise AssertionError(str(error)) from None


def _refuses(estimator: Estimator, data: Dataset) -> bool:
    if isinstance(estimator, REstimator) and not estimator.declines:
        try:
            estimator.fit(data, 1)
        except RuntimeError:
            return True
    return bool(refusal(estimator, data))


def _check_fit(estimator: Estimator, data: Dataset) -> None:
    grid, before = np.array([5.0, 15.0, 20.0, 25.0, 35.0]), pickle.dumps(data)
    fitted = estimator.fit(data, 1)
    _require(pickle.dumps(data) == before, "fit() must not alter the data")
    results = {
        name: checked_effects(fitted, name, grid, 20.0, len(exposure.lags))
        for name, exposure in data.exposures.items()
    }
    uncentred = "effects must be 0 at the reference value"
    for effects in results.values():
        _require(abs(effects.cumulative.value[2]) < 1e-6, uncentred)
        if effects.surface is not None:
            curve, surface = effects.cumulative.value, effects.surface.value
            _require(np.allclose(surface[2], 0, atol=1e-6), uncentred)
            _require(
                np.allclose(surface.sum(1), curve, atol=1e-5), "the surface must sum to the curve"
            )
    name, first = next(iter(results.items()))
    curve, lags = first.cumulative.value, len(data.exposures[name].lags)
    _require(0 < curve[3] - curve[1] < 0.8, f"a rise of 0.4 came out as {curve[3] - curve[1]:.3f}")
    message = "effects must follow the grid and the reference value that are asked for"
    try:
        recentred = checked_effects(fitted, name, grid[:0:-1], 15.0, lags).cumulative.value
    except BadEstimate as error:
        raise BadEstimate(f"{message}: {error}") from None
    _require(np.allclose(recentred, curve[:0:-1] - curve[1], atol=1e-4), message)
    _check_draws(fitted, name, grid, first)
    checked_null_probability(fitted, name)
    checked_p_value(fitted, name)
    repeated = checked_effects(estimator.fit(data, 1), name, grid, 20.0, lags).cumulative
    _require(np.array_equal(repeated.value, curve), "the same seed must give the same estimate")
    try:
        plain(dict(fitted.diagnostics()))
    except (TypeError, ValueError) as error:
        raise AssertionError(f"diagnostics must be plain numbers and text: {error}") from None


def _check_draws(fitted: Fitted, name: str, grid: Array, effects: Effects) -> None:
    """Check that the draws' sums over lags give the curve's limits, as joint draws do."""
    if effects.surface is None:
        return
    surface, curve = effects.surface.value, effects.cumulative
    direct = checked_array(fitted.surface_estimate(name, grid, 20.0), surface.shape, "the surface")
    agrees = np.allclose(direct, surface, atol=1e-4)
    _require(agrees, "surface_estimate() must agree with effects()")
    draws = fitted.surface_draws(name, grid, 20.0, 400, np.random.default_rng(0))
    if draws is None or curve.lower is None or curve.upper is None:
        return
    sums = checked_array(draws, (400, *surface.shape), "the draws").sum(axis=2)
    lower, upper = np.quantile(sums, [0.025, 0.975], axis=0)
    misses = np.abs([lower - curve.lower, upper - curve.upper])
    allowed = 0.25 * (curve.upper - curve.lower) + 1e-5
    _require((misses <= allowed).all(), "the draws, summed over lags, must give the curve's limits")


def _rise(fitted: Fitted, data: Dataset) -> Estimate:
    """The cumulative effect of "x" at the grid (`_LOW`, `_HIGH`), against the first."""
    lags = len(data.exposures["x"].lags)
    return checked_effects(fitted, "x", np.array([_LOW, _HIGH]), _LOW, lags).cumulative


def _check_value(rise: Estimate, truth: float, what: str) -> None:
    """Check an estimated effect against the truth.

    The estimate may miss by a fixed margin, or by its own interval up to twice that margin.
    Without an interval it gets twice the margin.
    """
    value, margin = rise.value[1], max(0.1, 0.15 * truth)
    shown = f"{value:.3f}"
    if rise.lower is None or rise.upper is None:
        margin *= 2
    else:
        margin = np.clip(0.75 * (rise.upper[1] - rise.lower[1]), margin, 2 * margin)
        shown += f" ({rise.lower[1]:.3f} to {rise.upper[1]:.3f})"
    message = f"with {what} and no effect, it found an effect of {shown}"
    if truth:
        message = f"with {what}, an effect of {truth:g} on the link scale came out as {shown}"
    _require(abs(value - truth) <= margin, message)


def _check_link_scale(estimator: Estimator) -> None:
    """Check that effects are on the link scale.

    A large effect tells a logarithm from an excess risk, a percentage or another base.
    """
    data = example(("x",), range(3), rise=1.0)
    _check_value(_rise(estimator.fit(data, 1), data), 1.0, "a plain series")


def _check_order(estimator: Estimator) -> None:
    """Check that sorting independent rows does not change the estimate.

    Two seeds show how far Monte Carlo error alone moves the estimate.
    """
    rng = np.random.default_rng(0)
    history = rng.uniform(10, 30, (600, 4))
    outcome = rng.poisson(50 * np.exp(0.04 * (history - 20).mean(axis=1))).astype(np.float64)
    shuffled, in_order = (
        Dataset(outcome[rows], {"x": Exposure.from_history(history[rows], range(4))})
        for rows in (np.arange(len(outcome)), np.argsort(outcome))
    )
    if not _refuses(estimator, shuffled):
        first, second = (_rise(estimator.fit(shuffled, seed), shuffled).value[1] for seed in (1, 2))
        after = _rise(estimator.fit(in_order, 1), in_order).value[1]
        _require(
            abs(after - first) <= 0.03 + 3 * abs(second - first),
            f"sorting independent rows changed its estimate from {first:.3f} to {after:.3f}",
        )


def _check_predictor(fitted: Fitted, data: Dataset, what: str) -> None:
    """Check that any linear predictor gives means near the outcome's, on the whole."""
    if (predictor := fitted.linear_predictor()) is not None:
        means = data.family.mean(checked_array(predictor, (data.n,), "the linear predictor"))
        _require(
            abs(means.mean() - data.outcome.mean()) < 0.25 * data.outcome.std(),
            f"with {what}, linear_predictor() gives a mean of {means.mean():.3g} where the "
            f"outcome's is {data.outcome.mean():.3g}; it must be on the link scale, with the "
            "offset",
        )


def _check_trial(estimator: Estimator, trial: _Trial) -> None:
    dgp = Pitfall(kind=trial.kind, effect=trial.effect, n=trial.rows, max_lag=2)
    data = dgp.simulate(np.random.default_rng(0))
    if _refuses(estimator, data):
        return
    rise = _rise(fitted := estimator.fit(data, 1), data)
    _check_predictor(fitted, data, trial.what)
    if not trial.effect:
        part = "covariates" if data.covariates else "offset"
        # Without that part the model is wrong, and may well say so.
        with warnings.catch_warnings(action="ignore"):
            unadjusted = _rise(estimator.fit(replace(data, covariates={}, offset=None), 1), data)
        _require(
            not np.array_equal(unadjusted.value, rise.value),
            f"it ignores the {part} of the data, which it must use or refuse",
        )
    ends = dgp.surface("x", np.array([[_LOW], [_HIGH]]), np.arange(3.0)).sum(axis=1)
    _check_value(rise, float(np.round(ends[1] - ends[0], 6)), trial.what)

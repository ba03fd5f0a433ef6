"""One fit: run it, time it, and score it on the grid. Workers and `replay` both use this."""

import json
import os
import random
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from analysis.results import Status
from dgps import Dataset
from dgps.families import Array
from estimators import Effects, Estimate, Estimator, Fitted
from estimators.adjustment_sets import fit_targets
from estimators.checks import checked_effects, checked_estimate, plain
from estimators.sharing import Ledger, sharing
from harness.spec.scenarios import Points, Truth

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_MAX_TEXT = 8000
_MAX_WARNINGS = 20


@contextmanager
def one_thread() -> Iterator[None]:
    """As in a worker, for libraries that are loaded already and for those that load later."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(patch.dict(os.environ, ONE_THREAD))
        stack.enter_context(threadpool_limits(1))
        yield


def seed_globals(seed: int) -> None:
    """For users' code that draws from a global generator instead of the one it is given."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)


def truncate_message(text: str) -> str:
    """Of bounded length, and valid in UTF-8."""
    half = _MAX_TEXT // 2
    text = text if len(text) <= _MAX_TEXT else f"{text[:half]} [...] {text[-half:]}"
    return text.encode(errors="replace").decode()


@dataclass
class Outcome:
    """What became of one fit."""

    status: Status = Status.OK
    seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    traceback: str | None = None
    diagnostics: str | None = None
    effects: dict[str, Effects] = field(default_factory=dict)
    covariates: dict[str, Estimate] = field(default_factory=dict)

    @classmethod
    def of_exception(cls, error: BaseException, prefix: str = "") -> "Outcome":
        return cls(
            Status.FAILED,
            error=truncate_message(f"{prefix}{type(error).__name__}: {error}"),
            traceback=truncate_message("".join(traceback.format_exception(error))),
        )


def _extract(
    fitted: Fitted, targets: Mapping[str, Points], covariates: Mapping[str, Points]
) -> Outcome:
    effects = {
        name: checked_effects(fitted, name, target.grid, target.reference, len(target.lags))
        for name, target in targets.items()
    }
    others = {
        name: checked_estimate(estimate, points.grid.shape, repr(name))
        for name, points in covariates.items()
        if (estimate := fitted.covariate_effect(name, points.grid, points.reference)) is not None
    }
    diagnostics = json.dumps(dict(fitted.diagnostics()), default=plain)
    return Outcome(effects=effects, covariates=others, diagnostics=diagnostics)


def run_fits(
    estimator: Estimator,
    data: Sequence[Dataset],
    seeds: Sequence[int],
    targets: Mapping[str, Points],
    device: str = "cpu",
    ledger: Ledger | None = None,
    covariates: Mapping[str, Points] | None = None,
) -> list[Outcome]:
    """One fit on a CPU, or a batch on another device, whose time and warnings its fits share.

    The time covers fitting, intervals and effects, and includes work reused from the `ledger`.
    """
    ledger = ledger or Ledger()
    seed_globals(seeds[0])
    start, saved = time.perf_counter(), ledger.saved
    with warnings.catch_warnings(record=True) as caught, sharing(ledger):
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            if device == "cpu" or data[0].adjust:
                fits = [fit_targets(estimator, *pair) for pair in zip(data, seeds, strict=True)]
            else:
                fits = estimator.fit_batch(data, seeds, device)
            outcomes = [
                _extract(fitted, targets, covariates or {})
                for fitted, _ in zip(fits, data, strict=True)
            ]
        except (Exception, SystemExit) as error:
            outcomes = [Outcome.of_exception(error)]
    if len(outcomes) < len(data):
        # One bad replicate must not take its batch with it.
        pairs = zip(data, seeds, strict=True)
        return [run_fits(estimator, [item], [seed], targets, device)[0] for item, seed in pairs]
    seconds = (time.perf_counter() - start + ledger.saved - saved) / len(data)
    messages = list(dict.fromkeys(truncate_message(str(item.message)) for item in caught))[
        :_MAX_WARNINGS
    ]
    for outcome in outcomes:
        outcome.seconds, outcome.warnings = seconds, messages
    return outcomes


def _scored(estimate: Estimate, truth: Array, at_reference: np.ndarray) -> dict[str, Any]:
    def flat(values: Array) -> Array:
        # A contrast is zero at the reference; rounding there must not count against coverage.
        if at_reference.size and 0 < np.abs(values[at_reference]).max() < 1e-6:
            values = values.copy()
            values[at_reference] = 0
        return values.ravel()

    return {
        "error": flat(estimate.value) - truth.ravel(),
        "lower": flat(estimate.lower),
        "upper": flat(estimate.upper),
        "se": None if estimate.se is None else estimate.se.ravel(),
        "intervals": [
            {"name": name, "lower": flat(lower), "upper": flat(upper)}
            for name, (lower, upper) in estimate.intervals.items()
        ],
    }


def error_rows(outcome: Outcome, targets: Mapping[str, Truth]) -> Iterator[dict[str, Any]]:
    for name, effects in outcome.effects.items():
        target = targets[name]
        at_reference = np.flatnonzero(target.grid == target.reference)
        parts = [{"name": key, "values": values} for key, values in effects.parts.items()]
        curve = _scored(effects.cumulative, target.surface.sum(axis=1), at_reference)
        yield {"exposure": name, "target": "cumulative", "parts": parts} | curve
        surface = _scored(effects.surface, target.surface, at_reference)
        yield {"exposure": name, "target": "surface", "parts": []} | surface

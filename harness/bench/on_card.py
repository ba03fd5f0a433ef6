"""In the process of `bench.child`: DLNAM's forms on a GPU, checked and timed."""

import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgps import Dataset
from estimators import Estimate, Fitted, get_estimator
from harness.questions.fitting import FitRecord, run_fits
from harness.questions.scoring import Scoring
from harness.spec.components import Component
from harness.spec.scenarios import build_scenario
from harness.spec.study import StudyFile
from harness.workers.devices import gpu_problem
from harness.workers.tasks import draw

FIRST_STEPS, _MORE_STEPS = 20, 3


def _curve(fitted: Any, data: Dataset) -> Estimate:
    exposure = next(iter(data.exposures))
    grid = np.percentile(data.exposures[exposure].series, [50, 1, 10, 25, 75, 90, 99])
    model = fitted.of_outcome(data.outcomes[0]) if data.outcomes else fitted
    return model.effects(exposure, grid[1:], grid[0]).cumulative


def _distance(first: Estimate, second: Estimate) -> float:
    """The root mean square difference of two curves, in the second's standard errors."""
    return float(np.sqrt(np.mean(np.square((first.value - second.value) / second.se))))  # type: ignore[operator]


def _dgp(request: dict[str, Any], name: str) -> Component:
    return Component("dgp", name, name, request["data"])


def time_form(request: dict[str, Any]) -> dict[str, Any]:
    """A form's first steps: their distance from the CPU's, their time, and that of compiling."""
    if problem := gpu_problem(device := request["device"]):
        return {"problem": problem}
    data = [draw(_dgp(request, request["dgps"][0]), 0, k) for k in range(request["batch"])]
    estimator = get_estimator(request["estimator"], **request["settings"])
    steps_in_epoch = round(1 / dict(estimator)["batch_fraction"])
    epochs = max(FIRST_STEPS // steps_in_epoch, 1)

    def fit(datasets: list[Dataset], where: str, **settings: Any) -> tuple[float, Fitted]:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            fits = estimator.replace(**settings).fit_batch(datasets, range(len(datasets)), where)
        return time.perf_counter() - start, fits[0]

    lengths = (epochs, epochs, (1 + _MORE_STEPS) * epochs)
    cold, warm, longer = (fit(data, device, epochs=k, form=request["form"]) for k in lengths)
    # "cpu:0" takes a GPU's eager steps, which the tests hold to the definition.
    expected = fit(data[:1], "cpu:0", epochs=epochs, form="portable")[1]
    return {
        "first_steps": _distance(_curve(warm[1], data[0]), _curve(expected, data[0])),
        "step_seconds": (longer[0] - warm[0]) / (_MORE_STEPS * epochs * steps_in_epoch * len(data)),
        "compile_seconds": max(cold[0] - warm[0], 0),
    }


@dataclass(frozen=True)
class _TimedScoring:
    """A study's question. It keeps its first fit, and the time that each answer took."""

    scoring: Scoring
    first: list[Fitted] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.scoring, name)

    def ask(self, fitted: Fitted, data: Dataset, seed: int) -> FitRecord:
        self.first[:], start = self.first or [fitted], time.perf_counter()
        record = self.scoring.ask(fitted, data, seed)
        self.seconds.append(time.perf_counter() - start)
        return record


def time_batches(request: dict[str, Any]) -> dict[str, Any]:
    """A batch of each DGP, from drawing its data to its errors; and one fit against a core's."""
    if problem := gpu_problem(device := request["device"]):
        return {"problem": problem}
    name, seeds = request["estimator"], range(request["batch"])
    on_core = get_estimator(name, **request["settings"])
    estimator, seconds, scoring_seconds = on_core.replace(form=request["form"]), 0.0, 0.0
    for k, dgp in enumerate(_dgp(request, name) for name in request["dgps"]):
        study = StudyFile(name="bench", replicates=1, dgps=[dgp.name], estimators=[name])
        question = _TimedScoring(Scoring(dgp.name, build_scenario(dgp, study)[0].truths))
        if not k:
            with warnings.catch_warnings(action="ignore"):
                estimator.replace(epochs=1).fit_batch([draw(dgp, 0, 0)] * len(seeds), seeds, device)
        start = time.perf_counter()
        data = [draw(dgp, 0, replicate) for replicate in seeds]
        for record in run_fits(estimator, data, seeds, question, device):
            if record.error:
                raise RuntimeError(record.error)
        seconds += time.perf_counter() - start
        scoring_seconds += sum(question.seconds)
    with warnings.catch_warnings(action="ignore"):
        expected = on_core.fit_batch(data[:1], seeds[:1], "cpu")[0]
    return {
        "fits_per_second": len(seeds) * len(request["dgps"]) / seconds,
        "scoring_share": scoring_seconds / seconds,
        "whole_fit": _distance(_curve(question.first[0], data[0]), _curve(expected, data[0])),
    }

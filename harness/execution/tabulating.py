"""The question of a fit to a table: a model's estimates, and the quantities to publish."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from analysis.fit_report.estimates import MAIN, SUMMARY
from dgps import Dataset
from dgps.families import Array
from estimators import Estimate, Fitted
from estimators.base import Z95
from estimators.checks import checked_effects, checked_estimate, given_targets
from estimators.diagnostics import diagnostics_json
from harness.execution.fitting import Outcome
from harness.execution.summarising import Summariser
from harness.spec.scenarios import Points
from harness.storage.parts import TABLE

Row = dict[str, Any]


def _rows(estimate: Estimate, points: Points, **labels: str) -> Iterator[Row]:
    """A row for each interval and point; in a surface, for each lag too."""
    lags = list(points.lags) if estimate.value.ndim == 2 else [None]
    places = [{"value": value, "lag": lag} for value in points.grid for lag in lags]
    for name, (lower, upper) in {
        MAIN: (estimate.lower, estimate.upper),
        **estimate.intervals,
    }.items():
        se = estimate.se
        if name != MAIN and lower is not None and upper is not None:
            symmetric = np.allclose((lower + upper) / 2, estimate.value, rtol=0, atol=1e-9)
            se = (upper - lower) / (2 * Z95) if symmetric else None
        columns = {"estimate": estimate.value, "se": se, "lower": lower, "upper": upper}
        flat = {
            key: values.ravel().tolist() for key, values in columns.items() if values is not None
        }
        for k, place in enumerate(places):
            yield {**labels, "interval": name, **place} | {key: flat[key][k] for key in flat}


@dataclass(frozen=True, eq=False)
class Tabulating:
    """Gives the rows of `estimates/`.

    The exposures in `at_minimum` are centred on each model's own minimum-risk value. Effects
    against that minimum are given at the exposures' `percentiles`. `onward` is `Prepared`'s.
    """

    exposures: Mapping[str, Points]
    covariates: Mapping[str, Points]
    percentiles: tuple[float, ...]
    at_minimum: tuple[str, ...]
    onward: Mapping[str, Array]
    version: int = 1
    """Raise it when a change alters the answer, so that stored answers are not reused."""
    name = "fit"
    layout = TABLE

    def ask(self, fitted: Fitted, data: Dataset, seed: int) -> Outcome:
        outcome, references = Outcome(), {}
        summarisers = {name: Summariser(fitted, data, name, seed) for name in self.exposures}
        for name, points in self.exposures.items():
            centre = summarisers[name].minimum if name in self.at_minimum else points.reference
            effects = checked_effects(fitted, name, points.grid, centre, len(points.lags))
            references[name] = centre
            for target, estimate in given_targets(effects).items():
                outcome.rows += _rows(estimate, points, term=name, target=target)
        for name in self.covariates:
            outcome.rows += self._covariate_rows(fitted, data, name)
        outcome.diagnostics = diagnostics_json(fitted)
        for name, summariser in summarisers.items():
            onward = self.onward.get(name, np.empty((0, 2)))
            try:
                found = summariser.quantities(references[name], self.percentiles, onward)
            except Exception as error:
                # The effects on the grid are worth keeping, whatever a plug-in does off it.
                cause = f"{type(error).__name__}: {error}"
                warnings.warn(f"there are no summaries of {name!r}: {cause}", stacklevel=1)
                continue
            labels = {"term": name, "target": SUMMARY, "interval": MAIN}
            outcome.rows += (labels | {"level": k} | value._asdict() for k, value in found.items())
        return outcome

    def _covariate_rows(self, fitted: Fitted, data: Dataset, name: str) -> Iterator[Row]:
        points, covariate = self.covariates[name], data.covariates[name]
        if (estimate := fitted.covariate_effect(name, points.grid, points.reference)) is None:
            return
        estimate = checked_estimate(estimate, points.grid.shape, repr(name))
        # A column that was dropped as aliased has no estimate, which is not one of zero.
        numbers = (estimate.value, estimate.lower, estimate.upper)
        known = np.any([each != 0 for each in numbers if each is not None], axis=0)
        known |= known.any() & (points.grid == points.reference)
        for k, row in enumerate(_rows(estimate, points, term=name, target="covariate")):
            level = covariate.levels[int(row["value"])] if covariate.discrete else None
            if known[k % len(known)]:
                yield row | {"level": level}

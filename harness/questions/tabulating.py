"""The question of a fit to a table: a model's estimates, and the quantities to publish."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from analysis.fit_report.estimates import MAIN, SUMMARY
from analysis.measures.published import Quantity
from dgps import Dataset
from dgps.families import Array
from dgps.settings import first_few
from dgps.subsets import Subset, group_rows, of_outcome, take_rows
from estimators import Estimate, Fitted
from estimators.interface.base import Z95
from estimators.interface.checks import checked_effects, checked_estimate, fitted_for, given_targets
from estimators.interface.diagnostics import diagnostics_json
from harness.questions.fitting import FitRecord
from harness.questions.residuals import predictor_row
from harness.questions.scoring import effect_name
from harness.questions.summarising import Summariser, total_attributable
from harness.spec.scenarios import Points
from harness.storage.parts import TABLE

Row = dict[str, Any]


def _rows(estimate: Estimate, points: Points, **labels: str | None) -> Iterator[Row]:
    """A row for each interval and point; in a surface, for each lag too."""
    lags = list(points.lags) if estimate.value.ndim == 2 else [None]
    places = [{"value": value, "lag": lag} for value in points.grid for lag in lags]
    intervals = {MAIN: (estimate.lower, estimate.upper), **estimate.intervals}
    for name, (lower, upper) in intervals.items():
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


def _effect_rows(
    summariser: Summariser, points: Points, reference: float, group: str | None
) -> list[Row]:
    name = summariser.name
    effects = checked_effects(summariser.fitted, name, points.grid, reference, len(points.lags))
    return [
        row
        for target, estimate in given_targets(effects).items()
        for row in _rows(estimate, points, term=name, target=target, group=group)
    ]


@dataclass(frozen=True, eq=False)
class Tabulating:
    """Gives the rows of `estimates/`.

    The exposures in `at_minimum` are centred on each model's own minimum-risk value. Effects
    against that minimum are given at the exposures' `percentiles`. A group that has effects of
    its own gets them on the part of the grid that its values span.
    `onward` holds each day's exposure and the mean outcome over the next lags, as in `Prepared`.
    """

    exposures: Mapping[str, Points]
    covariates: Mapping[str, Points]
    percentiles: tuple[float, ...]
    at_minimum: tuple[str, ...]
    onward: Mapping[tuple[str, Subset], Array]
    version: int = 2
    """Raise it when a change alters the answer, so that stored answers are not reused."""
    name = "fit"
    layout = TABLE

    def ask(self, fitted: Fitted, data: Dataset, seed: int) -> FitRecord:
        record = FitRecord()
        for outcome in data.outcomes or [None]:
            overall, outcome_data = Subset(outcome=outcome), of_outcome(data, outcome)
            model, summaries = fitted_for(fitted, overall), list[Row]()
            assert model is not None
            rows: list[Row] = []
            for name in self.exposures:
                effects, quantities = self._exposure_rows(model, outcome_data, name, overall, seed)
                rows += effects
                summaries += quantities
            for name in self.covariates:
                rows += self._covariate_rows(model, outcome_data, name)
            for row in [*rows, *summaries, predictor_row(model, outcome_data)]:
                row["outcome"] = outcome
                record.rows.append(row)
        record.diagnostics = diagnostics_json(fitted)
        return record

    def _exposure_rows(
        self, fitted: Fitted, data: Dataset, name: str, overall: Subset, seed: int
    ) -> tuple[list[Row], list[Row]]:
        """The effects of an exposure on one outcome, overall and by group, and their summaries."""
        points = self.exposures[name]
        by_group, counts, extrapolated = {}, {}, []
        whole = Summariser(fitted, data, name, seed)
        reference = whole.minimum if name in self.at_minimum else points.reference
        rows = _effect_rows(whole, points, reference, None)
        for group, indices in group_rows(data).items():
            if (model := fitted.of_group(group)) is None:
                continue
            summariser = Summariser(model, take_rows(data, indices), name, seed)
            centre = summariser.minimum if name in self.at_minimum else points.reference
            if not summariser.values.min() <= centre <= summariser.values.max():
                extrapolated.append(repr(group))
            rows += _effect_rows(summariser, points.within(summariser.values), centre, group)
            by_group[group] = self._quantities(summariser, centre, overall._replace(group=group))
            counts[group] = float(summariser.data.outcome.sum())
        if extrapolated:
            warnings.warn(
                f"the reference value of {name!r} is outside the data of "
                f"{first_few(extrapolated)}, so all their effects rest on an extrapolation",
                stacklevel=1,
            )
        total = self._quantities(whole, None if by_group else reference, overall)
        if with_events := [group for group in by_group if counts[group]]:
            total |= total_attributable([by_group[k] for k in with_events], list(counts.values()))
        labels = {"term": name, "target": SUMMARY, "interval": MAIN}
        return rows, [
            labels | {"level": key, "group": group} | value._asdict()
            for group, quantities in ({None: total} | by_group).items()
            for key, value in quantities.items()
        ]

    def _quantities(
        self, summariser: Summariser, reference: float | None, subset: Subset
    ) -> dict[str, Quantity]:
        """Without a `reference`, there are no attributable figures."""
        onward = self.onward.get((summariser.name, subset), np.empty((0, 2)))
        try:
            if reference is None or not summariser.data.outcome.any():
                return summariser.minimum_quantities(self.percentiles)
            return summariser.quantities(reference, self.percentiles, onward)
        except Exception as error:
            # The effects on the grid are worth keeping, whatever a plug-in does off it.
            what, cause = effect_name(summariser.name, subset), f"{type(error).__name__}: {error}"
            warnings.warn(f"there are no summaries of {what!r}: {cause}", stacklevel=1)
            return {}

    def _covariate_rows(self, fitted: Fitted, data: Dataset, name: str) -> Iterator[Row]:
        points, covariate = self.covariates[name], data.covariates[name]
        if (estimate := fitted.covariate_effect(name, points.grid, points.reference)) is None:
            return
        estimate = checked_estimate(estimate, points.grid.shape, repr(name))
        # A column that was dropped as aliased has no estimate, which is not one of zero.
        numbers = (estimate.value, estimate.lower, estimate.upper)
        estimated = np.any([column != 0 for column in numbers if column is not None], axis=0)
        estimated |= estimated.any() & (points.grid == points.reference)
        for k, row in enumerate(_rows(estimate, points, term=name, target="covariate")):
            level = covariate.levels[int(row["value"])] if covariate.discrete else None
            if estimated[k % len(estimated)]:
                yield row | {"level": level}

"""The question of a fit to a table: a model's estimates, and the quantities to publish."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from analysis.fit_report.estimates import MAIN, Target
from analysis.measures.published import Attributable, Quantity
from dgps import Dataset
from dgps.dataset import used_values
from dgps.families import Array
from dgps.settings import first_few
from dgps.subsets import Subset, group_rows, of_outcome, take_rows
from dgps.tables.model import ExposureModel
from estimators import Estimate, Fitted
from estimators.interface.base import Z95
from estimators.interface.checks import checked_effects, checked_estimate, fitted_for, given_targets
from estimators.interface.diagnostics import diagnostics_json
from harness.questions.fitting import FitRecord
from harness.questions.residuals import predictor_row
from harness.questions.scoring import effect_name
from harness.questions.summarising import Summariser
from harness.spec.points import Wanted
from harness.spec.scenarios import Points
from harness.storage.parts import TABLE

MOST_GROUPS_IN_FULL = 20
"""With more groups, the draws that are stored for each are of its cumulative curve alone."""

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


def _coefficient_rows(fitted: Fitted, name: str, **labels: str | None) -> list[Row]:
    """One row, with a spline model's coefficients and then their covariance; or none."""
    if (exported := fitted._dlnm_coefficients(name)) is None:
        return []
    about = {"argvar": exported.argvar, "arglag": exported.arglag, "names": exported.names}
    numbers = np.r_[exported.mean, exported.covariance.ravel()]
    level = json.dumps(about | {"level": labels.pop("level", None)})
    return [{**labels, "target": Target.COEFFICIENTS, "level": level, "numbers": numbers}]


@contextmanager
def _optional(what: str) -> Iterator[None]:
    """The effects on the grid are worth keeping, whatever a plug-in does off it."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"there are no {what}: {type(error).__name__}: {error}", stacklevel=1)


@dataclass(frozen=True, eq=False)
class Tabulating:
    """Gives the rows of `estimates/`.

    The exposures in `at_minimum` are centred on each model's own minimum-risk value. Effects
    against that minimum are given at the exposures' `percentiles`. A group that has effects of
    its own gets them on the part of the grid that its values span.
    `onward` holds each day's exposure and the mean outcome over the next lags, as in `Prepared`.
    Attributable numbers are of its `cases`, or else of those in the data's rows.
    With `exports`, the rows include the coefficients, and the draws that `predict` needs.
    """

    exposures: Mapping[str, Points]
    covariates: Mapping[str, Points]
    percentiles: tuple[float, ...]
    at_minimum: tuple[str, ...]
    onward: Mapping[tuple[str, Subset], Array]
    version: int = 4
    """Raise it when a change alters the answer, so that stored answers are not reused."""
    wanted: Mapping[str, Wanted] = field(default_factory=dict)
    exports: bool = False
    cases: Mapping[Subset, float] = field(default_factory=dict)
    name = "fit"
    layout = TABLE
    needs_sound_fits = True

    def ask(self, fitted: Fitted, data: Dataset, seed: int) -> FitRecord:
        record = FitRecord()
        for outcome in data.outcomes or [None]:
            overall, outcome_data = Subset(outcome=outcome), of_outcome(data, outcome)
            model = fitted_for(fitted, overall)
            assert model is not None
            rows: list[Row] = []
            for name in self.exposures:
                answer = _Answer(self, model, outcome_data, name, overall, seed)
                rows += (row | {"term": name} for row in answer.rows())
            for name in self.covariates:
                rows += self._covariate_rows(model, outcome_data, name)
            for row in [*rows, predictor_row(model, outcome_data)]:
                row["outcome"] = outcome
                record.rows.append(row)
        record.diagnostics = diagnostics_json(fitted)
        return record

    def _covariate_rows(self, fitted: Fitted, data: Dataset, name: str) -> Iterator[Row]:
        points, covariate = self.covariates[name], data.covariates.get(name)
        if (estimate := fitted.covariate_effect(name, points.grid, points.reference)) is None:
            return
        estimate = checked_estimate(estimate, points.grid.shape, repr(name))
        # A column that was dropped as aliased has no estimate, which is not one of zero.
        numbers = (estimate.value, estimate.lower, estimate.upper)
        estimated = np.any([column != 0 for column in numbers if column is not None], axis=0)
        estimated |= estimated.any() & (points.grid == points.reference)
        for k, row in enumerate(_rows(estimate, points, term=name, target="covariate")):
            level = (
                covariate.levels[int(row["value"])] if covariate and covariate.discrete else None
            )
            if estimated[k % len(estimated)]:
                yield row | {"level": level}


class _Answer:
    """The rows about one exposure's effect on one outcome: overall, and in each group."""

    def __init__(
        self,
        question: Tabulating,
        fitted: Fitted,
        data: Dataset,
        name: str,
        overall: Subset,
        seed: int,
    ) -> None:
        self.question, self.fitted, self.data, self.name = question, fitted, data, name
        self.overall, self.seed, self.points = overall, seed, question.exposures[name]
        self.wanted = question.wanted.get(name) or Wanted.of(
            ExposureModel(lags="0:0"), used_values(data.exposures[name])
        )
        self.groups, self.attributable = group_rows(data), list[Attributable]()
        self.is_sought = name in question.at_minimum
        self.adds_as_drawn = fitted._group_draws() != "unrelated"

    def _reference(self, summariser: Summariser) -> float:
        return summariser.minimum if self.is_sought else self.points.reference

    def _may_be_none(self, summariser: Summariser) -> bool:
        return self.is_sought and summariser.may_have_no_effect

    def _title(self, group: str | None) -> str:
        return repr(effect_name(self.name, self.overall._replace(group=group)))

    def rows(self) -> list[Row]:
        percentiles = self.question.percentiles
        whole = Summariser(self.fitted, self.data, self.name, self.seed, percentiles)
        reference = self._reference(whole)
        rows = self._effect_rows(whole, self.points, reference, None)
        of_groups = self._group_rows()
        with _optional(f"summaries of {self._title(None)}"):
            quantities = whole.curve_quantities(reference, self.wanted, self.is_sought)
            if not of_groups:
                self._attribute(whole, reference, None)
            if self.attributable:
                total = Attributable.total(self.attributable, self.adds_as_drawn)
                quantities |= total.quantities(self._may_be_none(whole))
            if longer := whole.with_lasting_tail(reference):
                quantities |= longer.totals_with_tail(reference, self.wanted)
                total_curve = longer.curve(self.points.grid, reference)
                rows += _rows(total_curve, self.points, target=Target.WITH_TAIL)
            rows += self._summary_rows(quantities, None)
            rows += self._export_rows(whole, reference, None)
            rows += self._lag_rows(whole, reference)
            rows += self._modification_rows(whole, reference)
        return rows + of_groups

    def _effect_rows(
        self, summariser: Summariser, points: Points, reference: float, group: str | None
    ) -> list[Row]:
        lags = len(points.lags)
        effects = checked_effects(summariser.fitted, self.name, points.grid, reference, lags)
        estimates = given_targets(effects)
        if self.is_sought:
            with _optional(f"limits that allow for the search for {self._title(group)}'s minimum"):
                estimates["cumulative"] = summariser.allowing_for_search(effects.cumulative)
        return [
            row
            for target, estimate in estimates.items()
            for row in _rows(estimate, points, target=target, group=group)
        ]

    def _summary_rows(self, quantities: Mapping[str, Quantity], group: str | None) -> list[Row]:
        labels = {"target": Target.SUMMARY, "interval": MAIN, "group": group}
        return [labels | {"level": key} | value._asdict() for key, value in quantities.items()]

    def _attribute(
        self, summariser: Summariser, reference: float, group: str | None
    ) -> dict[str, Quantity]:
        """The attributable figures of counts with any events. They are kept for the total."""
        if self.data.family.contrast != "rr" or not summariser.data.outcome.any():
            return {}
        key = self.name, self.overall._replace(group=group)
        onward = self.question.onward.get(key, np.empty((0, 2)))
        ranges = self.wanted.ranges_in(summariser.values, reference)
        cases = self.question.cases.get(key[1], float(summariser.data.outcome.sum()))
        if (attributable := summariser.attributable(reference, onward, ranges, cases)) is None:
            return {}
        self.attributable.append(attributable)
        return attributable.quantities(self._may_be_none(summariser))

    def _group_rows(self) -> list[Row]:
        """Groups whose draws are to be independent each get a seed of their own."""
        rows, extrapolated, independent = [], [], self.fitted._group_draws() == "independent"
        for number, (group, indices) in enumerate(self.groups.items()):
            if (model := self.fitted.of_group(group)) is None:
                continue
            seed, data = [self.seed, number * independent], take_rows(self.data, indices)
            summariser = Summariser(model, data, self.name, seed, self.question.percentiles)
            reference = self._reference(summariser)
            rows += self._effect_rows(
                summariser, self.points.within(summariser.values), reference, group
            )
            if not summariser.low <= reference <= summariser.high:
                extrapolated.append(repr(group))
            with _optional(f"summaries of {self._title(group)}"):
                quantities = summariser.curve_quantities(reference, self.wanted, self.is_sought)
                quantities |= self._attribute(summariser, reference, group)
                rows += self._summary_rows(quantities, group)
                rows += self._export_rows(summariser, reference, group)
        if extrapolated:
            warnings.warn(
                f"the reference value of {self.name!r} is outside the data of "
                f"{first_few(extrapolated)}, so all their effects rest on an extrapolation",
                stacklevel=1,
            )
        return rows

    def _lag_rows(self, whole: Summariser, reference: float) -> Iterator[Row]:
        for value, estimate in whole.lag_responses(reference, self.wanted):
            parts = (estimate.value, estimate.lower, estimate.upper, estimate.se)
            one_row: Any = (None if part is None else part[None] for part in parts)
            points = replace(self.points, grid=np.array([value]))
            yield from _rows(Estimate(*one_row), points, target=Target.LAG_RESPONSE)

    def _modification_rows(self, whole: Summariser, reference: float) -> Iterator[Row]:
        """Curves and ratios on the grid, and again at the chosen values; and then the tests."""
        chosen = whole.chosen_values(reference, self.wanted)
        grids = {False: self.points.within(np.r_[whole.values, reference]).grid, True: chosen}
        for modification in self.fitted.effect_modifications(self.name):
            for label, model in {**modification.levels, **modification.ratios}.items():
                labels: dict[str, Any] = {"modifier": modification.name, "level": label}
                is_ratio = label in modification.ratios
                for is_chosen, grid in grids.items():
                    curve = checked_effects(
                        model, self.name, grid, reference, whole.lags
                    ).cumulative
                    target = Target.of_modification(is_ratio, is_chosen)
                    yield from _rows(
                        curve, replace(self.points, grid=grid), target=target, **labels
                    )
                if self.question.exports and not is_ratio:
                    yield from _coefficient_rows(model, self.name, **labels)
        for test in self.fitted.chi_squared_tests(self.name):
            i_squared = np.nan if test.i_squared is None else test.i_squared
            numbers = np.array([test.statistic, test.df, test.p_value, i_squared], np.float64)
            yield {"target": Target.TEST, "level": str(test.name), "numbers": numbers}

    def _export_rows(
        self, summariser: Summariser, reference: float, group: str | None
    ) -> list[Row]:
        if not self.question.exports:
            return []
        rows = _coefficient_rows(summariser.fitted, self.name, group=group)
        in_brief = group is not None and len(self.groups) > MOST_GROUPS_IN_FULL
        if stored := summariser.stored(reference, in_brief):
            ranges = self.wanted.ranges_in(summariser.values, reference)
            parts = stored.flat() | {f"range {key}": np.array(ends) for key, ends in ranges.items()}
            parts["independent"] = np.array([float(self.adds_as_drawn)])
            parts["may be none"] = np.array([float(self._may_be_none(summariser))])
            labels = {"target": Target.DRAWS, "group": group}
            rows += (
                labels | {"level": part, "numbers": numbers} for part, numbers in parts.items()
            )
        return rows

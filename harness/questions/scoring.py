"""A study's question: how far is a fitted model from the truth, at each point of the grid?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from analysis.measures import rejections
from analysis.measures.spline_df import AUTO_DF
from dgps import Dataset
from dgps.families import Array
from dgps.subsets import Subset, of_outcome
from estimators import Estimate, Fitted
from estimators.interface.checks import BadEstimate, checked_effects, fitted_for, given_targets
from estimators.interface.diagnostics import diagnostics_json
from estimators.interface.shared_work import clocks
from harness.questions.applied_measures import applied_numbers
from harness.questions.fitting import FitRecord
from harness.spec.scenarios import Key, Scenario, Truth
from harness.storage.parts import STUDY


def _scored(estimate: Estimate, truth: Array, at_reference: np.ndarray) -> dict[str, Any]:
    """The numeric columns of a row of `errors/`: estimate - truth, and the limits, flattened."""

    def flat(values: Array | None) -> Any:
        if values is None:
            return None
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


def effect_name(exposure: str, subset: Subset) -> str:
    """The exposure's name, and after it those of any outcome and group: "temp: flu: Leeds"."""
    return ": ".join(filter(None, (exposure, subset.outcome, subset.group)))


def _model_of(fitted: Fitted, exposure: str, subset: Subset, truth: Truth) -> Fitted:
    """The model of a group, or of a modifier's level or ratio; or else the overall one."""
    overall = fitted_for(fitted, subset._replace(group=None))
    assert overall is not None
    if subset.group is None:
        return overall
    for modification in overall.effect_modifications(exposure):
        if model := {**modification.levels, **modification.ratios}.get(subset.group):
            return model
    if truth.ratio:
        raise BadEstimate(f"effect_modifications() gives no model of the ratio {subset.group!r}")
    return overall.of_group(subset.group) or overall


def _p_values(fitted: Fitted, data: Dataset) -> dict[str, dict[str, float]]:
    """The diagnostic `tests`: the p value of each test of a modifier, by exposure and name."""
    p_values = {
        f"{name}: {test.name}": test.p_value
        for name in (data.targets if data.modifier and not data.outcomes else ())
        for test in fitted.chi_squared_tests(name)
    }
    return {rejections.KEY: p_values} if p_values else {}


@dataclass(frozen=True, eq=False)
class Scoring:
    """Gives the rows of `errors/` for the DGP `name`, from each of its truths.

    A group that has no effects of its own is scored by the overall ones.
    """

    name: str
    truths: dict[Key, Truth]
    applied: bool = False
    auto_df: tuple[str, ...] = ()
    layout = STUDY
    needs_sound_fits = False

    @classmethod
    def of(cls, scenario: Scenario) -> "Scoring":
        return cls(scenario.name, scenario.truths, scenario.applied, scenario.auto_df)

    def ask(self, fitted: Fitted, data: Dataset, seed: int) -> FitRecord:
        record = FitRecord()
        for (name, subset), truth in self.truths.items():
            model = _model_of(fitted, name, subset, truth)
            effects = checked_effects(model, name, truth.grid, truth.reference, len(truth.lags))
            at_reference = np.flatnonzero(truth.grid == truth.reference)
            parts = [{"name": key, "values": values} for key, values in effects.parts.items()]
            record.effects[effect_name(name, subset)] = effects
            numbers = []
            if self.applied and subset.group is None:
                start = clocks()
                outcome_data = of_outcome(data, subset.outcome)
                measures = applied_numbers(model, effects, outcome_data, name, truth, seed)
                numbers = [{"name": key, "value": value} for key, value in measures.items()]
                record.excluded_seconds += clocks() - start
            for target, estimate in given_targets(effects).items():
                if not ((is_curve := target == "cumulative") or truth.has_surface):
                    continue
                true = truth.surface.sum(axis=1) if is_curve else truth.surface
                labels = {"exposure": name, "target": target, "parts": parts if is_curve else []}
                labels |= {"applied": numbers} if is_curve and numbers else {}
                record.rows.append(
                    labels | subset._asdict() | _scored(estimate, true, at_reference)
                )
        chosen_df = {
            name: data.covariates[name].df for name in self.auto_df if name in data.covariates
        }
        more = _p_values(fitted, data) | ({AUTO_DF: chosen_df} if chosen_df else {})
        record.diagnostics = diagnostics_json(fitted, more)
        return record

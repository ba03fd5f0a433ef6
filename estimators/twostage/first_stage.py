"""The first stage: a DLNM in each group."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dgps import Dataset, InputError
from dgps.dataset import used_values
from dgps.families import Array
from dgps.subsets import as_one_group, group_rows
from estimators.dlnm.fixed import FixedDLNM
from estimators.dlnm.native import NativeEngine
from estimators.interface.messages import named
from estimators.regression.glm import RankDeficient
from estimators.regression.posterior import Normal
from estimators.splines.margins import Margin

PROBABILITIES = np.linspace(0, 1, 1001)


class Surface(NamedTuple):
    """f(x, lag) = `value`(x) C `lag`', with the `coefficients` C row by row.

    `quantiles` are the group's exposures at the `PROBABILITIES`.
    """

    value: Margin
    lag: Array
    coefficients: Normal
    quantiles: Array

    def curve(self) -> Normal:
        """The coefficients of the cumulative curve, on `value`."""
        identity = np.eye(len(self.coefficients.mean) // self.lag.shape[1])
        return self.coefficients.times(np.kron(identity, self.lag.sum(axis=0)))

    def lag_response(self, value: float, reference: float) -> Normal:
        """The coefficients, on `lag`, of the effect of this value."""
        contrast = np.diff(self.value(np.array([reference, value])), axis=0)
        return self.coefficients.times(np.kron(contrast, np.eye(self.lag.shape[1])))


class FirstStage(NamedTuple):
    """One group's surface for each exposure, and its DLNM's linear predictor and `noise`."""

    surfaces: dict[str, Surface]
    predictor: Array
    noise: dict[str, Any]


def has_common_basis(model: FixedDLNM, exposure: str) -> bool:
    """Whether all groups have one basis. Otherwise each has its knots at its own percentiles."""
    return model.margin_settings("value", exposure).knots is not None


def group_refusal(model: FixedDLNM, data: Dataset) -> str | None:
    if np.ptp(data.outcome) == 0:
        has_none = data.outcome[0] == 0 and data.family.contrast != "difference"
        return "it has no events" if has_none else "its outcome never varies"
    return model.refusal(data)


def _first_stage(
    model: FixedDLNM, data: Dataset, ranges: Mapping[str, tuple[float, float]]
) -> FirstStage:
    """Fit one group. Exposures in `ranges` share a basis."""
    if reason := group_refusal(model, data):
        raise InputError(reason)
    margins = {name: model.margins(name, exposure) for name, exposure in data.exposures.items()}
    for name, (low, high) in ranges.items():
        margins[name] = replace(margins[name][0], low=low, high=high), margins[name][1]
    engine, surfaces = NativeEngine(data, model.noise), {}
    fit, wide = engine.fit_margins(margins, {}), engine.adjustment.wide
    columns = engine.adjustment.fixed - (wide.stop - wide.start) + len(fit.posterior.mean)
    if data.n < 2 * columns:
        raise InputError(f"{data.n} rows are too few to trust {columns} coefficients")
    for name in data.targets:
        basis, margin, posterior = fit.bases[name], margins[name][0], fit.marginals[name]
        used = used_values(data.exposures[name])
        values = np.unique(used)
        values = values[np.linspace(0, len(values) - 1, 400).round().astype(np.intp)]
        # The fit has a rotation of the margin that is this group's own.
        undone = np.linalg.lstsq(
            margin(values) - margin(values[:1]), basis.centred(values, values[0])
        )
        change = np.kron(undone[0], np.eye(basis.shape[1]))
        coefficients = Normal(posterior.mean, posterior.covariance).times(change)
        surfaces[name] = Surface(margin, basis.lag, coefficients, np.quantile(used, PROBABILITIES))
        if np.linalg.cond(surfaces[name].curve().covariance) > 1e13:
            raise InputError(f"its data do not determine the curve of {name!r}")
    return FirstStage(surfaces, fit.linear_predictor(), engine.adjustment.noise_diagnostics())


def _basis_sizes(stage: FirstStage) -> tuple[object, ...]:
    return tuple((part.value.kind, len(part.value.knots)) for part in stage.surfaces.values())


def first_stages(model: FixedDLNM, data: Dataset) -> tuple[dict[str, FirstStage], dict[str, str]]:
    """The fits of the groups that can be pooled, and why each of the others cannot."""
    values = {k: used_values(x) for k, x in data.exposures.items() if has_common_basis(model, k)}
    ranges = {name: (float(x.min()), float(x.max())) for name, x in values.items()}
    stages, reasons = {}, {}
    for group, rows in group_rows(data).items():
        with named("group", group):
            try:
                stages[group] = _first_stage(model, as_one_group(data, rows), ranges)
            except (InputError, RankDeficient) as error:
                reasons[group] = str(error)
    for commonest, _ in Counter(map(_basis_sizes, stages.values())).most_common(1):
        unlike = [group for group, stage in stages.items() if _basis_sizes(stage) != commonest]
        reasons |= dict.fromkeys(unlike, "tied exposure values give it a basis unlike the others'")
    return {group: stage for group, stage in stages.items() if group not in reasons}, reasons

"""The first stage, in each group, and the second, which pools the groups' cumulative curves."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dgps import Dataset, InputError
from dgps.dataset import used_values
from dgps.subsets import as_one_group, group_rows
from estimators.dlnm.fixed import FixedDLNM
from estimators.dlnm.native import NativeEngine
from estimators.naming import named, with_reasons
from estimators.regression.glm import RankDeficient
from estimators.splines.margins import Margin
from estimators.twostage.fitted import Curve, FittedCurves
from estimators.twostage.meta import meta_analysis

Curves = dict[str, Curve]


def _first_stage(
    model: FixedDLNM, data: Dataset, ranges: Mapping[str, tuple[float, float]]
) -> Curves:
    """One group's curves, reduced from its cross-bases. Exposures in `ranges` share a basis."""
    if reason := model.refusal(data):
        raise InputError(reason)
    margins = {name: model.margins(name, item) for name, item in data.exposures.items()}
    for name, (low, high) in ranges.items():
        margins[name] = replace(margins[name][0], low=low, high=high), margins[name][1]
    fit, found = NativeEngine(data).fit_margins(margins, {}), {}
    if data.n < 2 * len(fit.coefficients):
        raise InputError(f"{data.n} rows are too few to trust {len(fit.coefficients)} coefficients")
    for name in data.targets:
        values, basis = np.unique(used_values(data.exposures[name])), margins[name][0]
        values = values[np.linspace(0, len(values) - 1, 400).round().astype(np.intp)]
        summed = fit.crossbases[name].contrasts(values, values[0]).sum(axis=1)
        reduction = np.linalg.lstsq(basis(values) - basis(values[:1]), summed)[0]
        coefficients, covariance = fit.block(name)
        found[name] = Curve(basis, reduction @ coefficients, reduction @ covariance @ reduction.T)
        if np.linalg.cond(found[name].covariance) > 1e13:
            raise InputError(f"its data do not determine the curve of {name!r}")
    return found


def _shape(curves: Curves) -> tuple[object, ...]:
    return tuple((curve.basis.kind, len(curve.basis.knots)) for curve in curves.values())


def first_stages(model: FixedDLNM, data: Dataset) -> tuple[dict[str, Curves], dict[str, str]]:
    """The curves of the groups that can be pooled, and why each of the others cannot."""
    # Coefficients mean the same in every group on a basis at percentiles, or on one common basis.
    is_common = model.value_knots is not None or model.value_basis == "linear"
    values = {name: used_values(item) for name, item in data.exposures.items() if is_common}
    ranges = {name: (float(x.min()), float(x.max())) for name, x in values.items()}
    found, reasons = {}, {}
    for group, rows in group_rows(data).items():
        with named("group", group):
            try:
                found[group] = _first_stage(model, as_one_group(data, rows), ranges)
            except (InputError, RankDeficient) as error:
                reasons[group] = str(error)
    for usual, _ in Counter(map(_shape, found.values())).most_common(1):
        odd = [group for group, curves in found.items() if _shape(curves) != usual]
        reasons |= dict.fromkeys(odd, "tied exposure values give it a basis unlike the others'")
    return {group: curves for group, curves in found.items() if group not in reasons}, reasons


def _mean_basis(bases: Sequence[Margin]) -> Margin:
    low, high, *knots = np.mean([(own.low, own.high, *own.knots) for own in bases], axis=0).tolist()
    return replace(bases[0], low=low, high=high, knots=tuple(knots))


def fit(model: FixedDLNM, data: Dataset) -> FittedCurves:
    first, reasons = first_stages(model, data)
    listed = with_reasons(reasons)
    if not first:
        raise InputError(f"no group can be fitted: {listed}")
    if reasons:
        warnings.warn(f"these groups are left out: {listed}", stacklevel=1)
    record: dict[str, object] = {"groups": len(first), "left_out": list(reasons)}
    if len(first) == 1:
        ((group, curves),) = first.items()
        warnings.warn(f"{group!r} is the only group, so nothing is pooled", stacklevel=1)
        return FittedCurves(curves, {group: FittedCurves(curves)}, record)
    overall, predicted = {}, {group: Curves() for group in first}
    for name in data.targets:
        each = [curves[name] for curves in first.values()]
        pooled = meta_analysis(
            np.array([own.coefficients for own in each]), np.array([own.covariance for own in each])
        )
        overall[name] = Curve(
            _mean_basis([own.basis for own in each]), pooled.mean, pooled.covariance
        )
        for place, (group, own) in enumerate(zip(first, each, strict=True)):
            predicted[group][name] = Curve(own.basis, *pooled.prediction(place))
        record[f"i_squared of {name}"] = pooled.i_squared
    return FittedCurves(overall, {k: FittedCurves(own) for k, own in predicted.items()}, record)

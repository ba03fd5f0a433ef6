"""The first stage, in each group, and the second, which pools the groups' cumulative curves."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from dgps import Dataset, InputError
from dgps.dataset import used_values
from dgps.families import Array
from dgps.subsets import as_one_group, group_rows
from estimators.composition.separate_fits import assemble_predictor
from estimators.dlnm.fixed import FixedDLNM
from estimators.dlnm.native import NativeEngine
from estimators.interface.messages import named, with_reasons
from estimators.regression.fitted import BasisFit
from estimators.regression.glm import RankDeficient
from estimators.regression.noise import by_part
from estimators.regression.posterior import Normal
from estimators.splines.crossbasis import CrossBasis
from estimators.splines.margins import Margin
from estimators.twostage.meta import meta_analysis


class Curve(NamedTuple):
    """The cumulative curve F(x) is `basis`(x) times the `coefficients`."""

    basis: Margin
    coefficients: Array
    covariance: Array


class FirstStage(NamedTuple):
    """One group's curve for each exposure, and its DLNM's linear predictor and `noise`."""

    curves: dict[str, Curve]
    predictor: Array
    noise: dict[str, Any]


def _first_stage(
    model: FixedDLNM, data: Dataset, ranges: Mapping[str, tuple[float, float]]
) -> FirstStage:
    """Fit one group, and reduce its cross-bases to curves. Exposures in `ranges` share a basis."""
    if reason := model.refusal(data):
        raise InputError(reason)
    margins = {name: model.margins(name, exposure) for name, exposure in data.exposures.items()}
    for name, (low, high) in ranges.items():
        margins[name] = replace(margins[name][0], low=low, high=high), margins[name][1]
    engine, curves = NativeEngine(data, model.noise), {}
    fit, wide = engine.fit_margins(margins, {}), engine.adjustment.wide
    columns = engine.adjustment.fixed - (wide.stop - wide.start) + len(fit.posterior.mean)
    if data.n < 2 * columns:
        raise InputError(f"{data.n} rows are too few to trust {columns} coefficients")
    for name in data.targets:
        values, basis = np.unique(used_values(data.exposures[name])), margins[name][0]
        values = values[np.linspace(0, len(values) - 1, 400).round().astype(np.intp)]
        summed = fit.bases[name].contrasts(values, values[0]).sum(axis=1)
        reduction = np.linalg.lstsq(basis(values) - basis(values[:1]), summed)[0]
        covariance = reduction @ fit.marginals[name].covariance @ reduction.T
        if np.linalg.cond(covariance) > 1e13:
            raise InputError(f"its data do not determine the curve of {name!r}")
        curves[name] = Curve(basis, reduction @ fit.marginals[name].mean, covariance)
    return FirstStage(curves, fit.linear_predictor(), engine.adjustment.noise_diagnostics())


def _basis_sizes(stage: FirstStage) -> tuple[object, ...]:
    return tuple((curve.basis.kind, len(curve.basis.knots)) for curve in stage.curves.values())


def first_stages(model: FixedDLNM, data: Dataset) -> tuple[dict[str, FirstStage], dict[str, str]]:
    """The fits of the groups that can be pooled, and why each of the others cannot."""
    # Coefficients mean the same in every group on a basis at percentiles, or on one common basis.
    is_common = model.value_knots is not None or model.value_basis == "linear"
    values = {name: used_values(x) for name, x in data.exposures.items() if is_common}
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


def _mean_basis(bases: Sequence[Margin]) -> Margin:
    low, high, *knots = np.mean([(b.low, b.high, *b.knots) for b in bases], axis=0).tolist()
    return replace(bases[0], low=low, high=high, knots=tuple(knots))


def _fitted(curves: Mapping[str, Curve], predictor: Callable[[], Array], **more: Any) -> BasisFit:
    bases = {name: CrossBasis(curve.basis, np.ones((1, 1))) for name, curve in curves.items()}
    mean = np.concatenate([curve.coefficients for curve in curves.values()])
    covariance = linalg.block_diag(*(curve.covariance for curve in curves.values()))
    return BasisFit(bases, Normal(mean, covariance), predictor, curves_only=True, **more)


def fit(model: FixedDLNM, data: Dataset) -> BasisFit:
    """The overall curves are the pooled means, and each group's are its BLUPs."""
    stages, reasons = first_stages(model, data)
    if not stages:
        raise InputError(f"no group can be fitted: {with_reasons(reasons)}")
    if reasons:
        warnings.warn(f"these groups are left out: {with_reasons(reasons)}", stacklevel=1)
    record: dict[str, object] = {"groups": len(stages), "left_out": list(reasons)}
    record |= by_part({group: stage.noise for group, stage in stages.items()})
    by_group = {group: dict(stage.curves) for group, stage in stages.items()}
    overall = dict(next(iter(by_group.values())))
    if len(stages) == 1:
        warnings.warn(
            f"{next(iter(stages))!r} is the only group, so nothing is pooled", stacklevel=1
        )
    for name in data.targets if len(stages) > 1 else ():
        bases, estimates, covariances = zip(*(s.curves[name] for s in stages.values()), strict=True)
        pooled = meta_analysis(np.array(estimates), np.array(covariances))
        overall[name] = Curve(_mean_basis(bases), pooled.mean, pooled.covariance)
        for index, curves in enumerate(by_group.values()):
            curves[name] = Curve(bases[index], *pooled.prediction(index))
        record[f"i_squared of {name}"] = pooled.i_squared
    groups = {k: _fitted(curves, stages[k].predictor.copy) for k, curves in by_group.items()}
    predictors = {group: stage.predictor for group, stage in stages.items()}
    predictor = partial(assemble_predictor, data, predictors)
    return _fitted(overall, predictor, record=record, groups=groups)

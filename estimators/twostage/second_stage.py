"""The second stage, which pools the groups' cumulative curves and their lag-response curves."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from dgps import Dataset, InputError
from dgps.families import Array
from estimators.composition.separate_fits import assemble_predictor
from estimators.dlnm.fixed import FixedDLNM
from estimators.interface.base import ChiSquared, Estimate, GroupDraws, Modification
from estimators.interface.messages import with_reasons
from estimators.regression.covariates import spans
from estimators.regression.fitted import BasisFit
from estimators.regression.noise import by_part
from estimators.regression.posterior import Normal
from estimators.splines.crossbasis import CrossBasis
from estimators.splines.margins import Margin
from estimators.twostage.first_stage import PROBABILITIES, Surface, first_stages, has_common_basis
from estimators.twostage.meta import MetaRegression, meta_regression
from estimators.twostage.predictors import Predictor, design, read_predictors
from estimators.twostage.settings import SecondStageSettings

FEW_GROUPS = 10

Curve = tuple[Margin, Normal]
"""A cumulative curve is this basis times these coefficients."""


def _model_of(curves: Mapping[str, Curve], predictor: Callable[[], Array]) -> BasisFit:
    bases = {
        k: CrossBasis(basis, np.ones((1, 1)), (basis, None)) for k, (basis, _) in curves.items()
    }
    means, covariances = zip(*((c.mean, c.covariance) for _, c in curves.values()), strict=True)
    posterior = Normal(np.concatenate(means), linalg.block_diag(*covariances))
    return BasisFit(bases, posterior, predictor, curves_only=True)


def _pooled(estimates: Sequence[Normal], columns: Array) -> MetaRegression:
    means, covariances = [e.mean for e in estimates], [e.covariance for e in estimates]
    if len(estimates) == 1:
        return MetaRegression(np.array(means), np.array(covariances), columns, 0 * covariances[0])
    return meta_regression(np.array(means), np.array(covariances), columns)


@dataclass(frozen=True, eq=False)
class Pooling:
    """One exposure's `surfaces` in the groups. Without a `common` basis, they are pooled on the
    scale of percentiles, and the overall curve is that of the groups' mean `quantiles`.
    """

    surfaces: Sequence[Surface]
    predictors: Sequence[Predictor]
    common: bool

    @cached_property
    def design(self) -> Array:
        return design(self.predictors, len(self.surfaces))

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each predictor's columns of the design."""
        return spans({p.name: p.columns(p.values[:1]).shape[1] for p in self.predictors}, start=1)

    @cached_property
    def quantiles(self) -> Array:
        return np.mean([surface.quantiles for surface in self.surfaces], axis=0)

    @cached_property
    def basis(self) -> Margin:
        bases = [surface.value for surface in self.surfaces]
        low, high, *knots = np.mean([(b.low, b.high, *b.knots) for b in bases], axis=0).tolist()
        return bases[0] if self.common else replace(bases[0], low=low, high=high, knots=(*knots,))

    @cached_property
    def curves(self) -> MetaRegression:
        return _pooled([surface.curve() for surface in self.surfaces], self.design)

    @property
    def centre(self) -> Array:
        """The design's row with every predictor at its mean."""
        return np.eye(self.design.shape[1])[0]

    def tests(self) -> list[ChiSquared]:
        size, tests = self.curves.estimates.shape[1], [self.curves.heterogeneity()]
        for name, span in self.spans.items():
            slopes = self.curves.coefficients.marginal(slice(size * span.start, size * span.stop))
            label = f"modification by {name}, of the cumulative curve"
            tests.append(ChiSquared(label, slopes.wald(), len(slopes.mean)))
        return tests if len(self.surfaces) > 1 else []

    def modification(
        self, predictor: Predictor, points: Mapping[str, Any], model: Callable[[Curve], BasisFit]
    ) -> Modification:
        """The curves at these `points` of a predictor, with the others at their means."""
        rows = np.tile(self.centre, (len(points), 1))
        rows[:, self.spans[predictor.name]] = predictor.columns(list(points.values()))
        (first, base), *others = pairs = list(zip(points, rows, strict=True))
        levels = {label: model((self.basis, self.curves.at(row))) for label, row in pairs}
        ratios = {
            f"{label} / {first}": model((self.basis, self.curves.at(row - base)))
            for label, row in others
        }
        return Modification(predictor.name, levels, ratios)

    def lag_response(self, value: float, reference: float) -> Estimate | None:
        """None beyond the mean quantiles, or where only some groups have an effect to pool."""
        pair, lag = np.array([value, reference]), self.surfaces[0].lag
        if self.common:
            estimates = [surface.lag_response(*pair) for surface in self.surfaces]
        elif self.quantiles[0] <= pair.min() and pair.max() <= self.quantiles[-1]:
            ranks = np.interp(pair, self.quantiles, PROBABILITIES)
            estimates = [
                surface.lag_response(*np.interp(ranks, PROBABILITIES, surface.quantiles))
                for surface in self.surfaces
            ]
        else:
            return None
        if not all(varying := [estimate.covariance.any() for estimate in estimates]):
            return None if any(varying) else Estimate.normal(*np.zeros((2, len(lag))))
        pooled = _pooled(estimates, self.design).at(self.centre).times(lag)
        return Estimate.normal(pooled.mean, np.sqrt(pooled.covariance.diagonal().clip(min=0)))


@dataclass(frozen=True, eq=False)
class PooledFit(BasisFit):
    poolings: Mapping[str, Pooling] = field(default_factory=dict)

    def lag_response(self, exposure: str, value: float, reference: float) -> Estimate | None:
        return self.poolings[exposure].lag_response(value, reference)

    def _typical_values(self, exposure: str) -> Array | None:
        pooling = self.poolings[exposure]
        return None if pooling.common else pooling.quantiles

    def _group_draws(self) -> GroupDraws:
        return "independent"


def _warn_of_few(groups: Sequence[str], columns: int) -> None:
    if len(groups) == 1:
        warnings.warn(f"{groups[0]!r} is the only group, so nothing is pooled", stacklevel=1)
    elif len(groups) < FEW_GROUPS or len(groups) < 3 * columns:
        beside = f" beside {columns - 1} columns of predictors" if columns > 2 else ""
        warnings.warn(
            f"{len(groups)} groups say little of the variation between groups{beside}. The "
            "intervals and tests take it as known, and so overstate the precision",
            stacklevel=1,
        )


def fit(model: FixedDLNM, settings: SecondStageSettings, data: Dataset) -> PooledFit:
    """The overall curves are at the predictors' means, and each group's are its BLUPs."""
    stages, reasons = first_stages(model, data)
    if not stages:
        raise InputError(f"no group can be fitted: {with_reasons(reasons)}")
    if reasons:
        warnings.warn(f"these groups are left out: {with_reasons(reasons)}", stacklevel=1)
    predictors = read_predictors(data, settings.predictors, list(stages))
    _warn_of_few(list(stages), design(predictors, len(stages)).shape[1])
    poolings = {
        name: Pooling(
            [s.surfaces[name] for s in stages.values()], predictors, has_common_basis(model, name)
        )
        for name in data.targets
    }
    groups = {
        group: _model_of(
            {k: (stage.surfaces[k].value, p.curves.prediction(index)) for k, p in poolings.items()},
            stage.predictor.copy,
        )
        for index, (group, stage) in enumerate(stages.items())
    }
    predictor = partial(assemble_predictor, data, {k: s.predictor for k, s in stages.items()})

    def modifications(name: str) -> list[Modification]:
        return [
            poolings[name].modification(
                term,
                term.points(settings.curves_at.get(term.name)),
                lambda curve: _model_of({name: curve}, predictor),
            )
            for term in predictors
        ]

    tests = {name: pooling.tests() for name, pooling in poolings.items()}
    record: dict[str, Any] = {"groups": len(stages), "left_out": list(reasons)}
    record |= by_part({group: stage.noise for group, stage in stages.items()})
    record |= {f"i_squared of {name}": own[0].i_squared for name, own in tests.items() if own}
    overall = _model_of(
        {k: (p.basis, p.curves.at(p.centre)) for k, p in poolings.items()}, predictor
    )
    return PooledFit(
        overall.bases,
        overall.posterior,
        predictor,
        record,
        groups=groups,
        curves_only=True,
        modifications={name: modifications(name) for name in poolings},
        tests=tests,
        poolings=poolings,
    )

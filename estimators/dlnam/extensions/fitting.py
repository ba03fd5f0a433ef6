"""Fitting the hierarchical and the multitask DLNAM, and their groups' and outcomes' effects."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dgps import Dataset, Family
from dgps.families import Array
from dgps.settings import first_few
from estimators.composition.separate_fits import ByOutcome, assemble_predictor
from estimators.dlnam import training
from estimators.dlnam.convergence import Convergence
from estimators.dlnam.extensions.layers import DeviationLayers, MixingLayers
from estimators.dlnam.extensions.model import Hierarchical, Multitask
from estimators.dlnam.extensions.pooling import estimate_pooling, pool
from estimators.dlnam.extensions.terms import GroupTerm, OutcomeTerm
from estimators.dlnam.fitted import FittedPart
from estimators.dlnam.laplace import Laplace
from estimators.dlnam.parts import of_groups, of_outcomes
from estimators.dlnam.settings import DLNAMSettings
from estimators.dlnam.trained import Trained
from estimators.interface.base import Fitted
from estimators.interface.soundness import NotConverged, Unsound
from estimators.regression.limits import FEWEST_BINARY_ROWS
from estimators.regression.noise import by_part

HIERARCHICAL = training.Variant(Hierarchical, GroupTerm, estimate_pooling)
MULTITASK = training.Variant(Multitask, OutcomeTerm)


class FittedGroup(FittedPart):
    """One group's model. Its effect is the posterior mean, with the mixing weights integrated out.

    The maximum over a mixing weight and its subnetwork, which training finds, shrinks their
    product too far, and often to nothing.
    """

    def member_effects(self, name: str, values: Array, reference: float) -> Array:
        laplace = self.laplace(name)
        assert isinstance(laplace.layers, DeviationLayers)
        changes = laplace.layers.mean_changes(laplace.members, self.part, name, values, reference)
        return super().member_effects(name, values, reference) + changes

    def covariate_effect(self, name: str, values: Array, reference: float) -> None:
        """The pooled posterior does not cover the covariates' coefficients."""


class FittedHierarchical(FittedGroup):
    """The overall effect is the shared surface, about which the groups of the `data` vary."""

    def __init__(self, data: Dataset, laplace: Laplace, record: Mapping[str, Any]) -> None:
        super().__init__(laplace.layers.trained, None, lambda _: laplace)
        self.data, self.record = data, record

    def of_group(self, name: str) -> Fitted | None:
        names = self.model.parts.names
        return FittedGroup(self.trained, names.index(name), self.laplace) if name in names else None

    def linear_predictor(self) -> Array:
        names = self.model.parts.names
        predictors = {name: self.trained.linear_predictor(k) for k, name in enumerate(names)}
        return assemble_predictor(self.data, predictors)

    def diagnostics(self) -> Mapping[str, Any]:
        return self.record


def _checked(trained: Trained, kind: str, advice: str) -> dict[str, Any]:
    """Warn of the parts whose data plainly differ from their fit, and give the diagnostics."""
    parts = trained.model.parts
    checks = {name: Convergence.of(trained, k, shrunk=True) for k, name in enumerate(parts.names)}
    if poor := [repr(name) for name, check in checks.items() if check.warnings()]:
        warnings.warn(
            f"the fit to the {kind} {first_few(poor)} is several standard errors from its data, so "
            f"its estimates and intervals may be wrong; raise 'epochs', or {advice}",
            NotConverged,
            stacklevel=1,
        )
    spline_df = [problem.adjustment.spline_df() for problem in parts.problems]
    noise = (problem.adjustment.noise_diagnostics() for problem in parts.problems)
    return {
        **trained.record,
        **by_part(dict(zip(parts.names, noise, strict=True))),
        "converged": not poor,
        "unfitted": max(max(check.distances.values()) for check in checks.values()),
        **{k: sorted({df[k] for df in spline_df if k in df}) for part in spline_df for k in part},
    }


def fit_hierarchical(
    settings: DLNAMSettings, data: Dataset, kept: Dataset, seed: int, device: str
) -> Fitted:
    """`kept` are the `data` of the groups that can be fitted."""
    parts = of_groups(kept, settings)
    columns = sum(problem.adjustment.fixed - 1 for problem in parts.problems)
    if data.family is Family.BERNOULLI and FEWEST_BINARY_ROWS * columns > kept.n:
        warnings.warn(
            "each group has covariate coefficients of its own, and so many inflate the effects on "
            "a binary outcome; use fit_groups = 'pooled'",
            Unsound,
            stacklevel=1,
        )
    (trained,) = training.fit(settings, [parts], [seed], device, HIERARCHICAL)
    model, laplace, unit = trained.model, pool(trained), parts.problems[0].unit
    assert isinstance(model, Hierarchical)
    record = {
        "groups": len(parts.names),
        **{f"pooling sd of {name}": unit * v**0.5 for name, v in model.variances.items()},
        **({} if data.strata else {"sd of intercepts": unit * model.intercept_variance**0.5}),
        "dispersion": unit**2 * float(np.median(laplace.dispersions)),
        "prior_precision": laplace.precision,
    }
    checks = _checked(trained, "group", "use fit_groups = 'separate'")
    return FittedHierarchical(data, laplace, record | checks)


def fit_multitask(settings: DLNAMSettings, data: Dataset, seed: int, device: str) -> Fitted:
    parts = of_outcomes(data, settings)
    (trained,) = training.fit(settings, [parts], [seed], device, MULTITASK)
    # This also solves the intercept of an outcome that has no covariates.
    for fit, rest in zip(trained.model.covariates, trained.rests, strict=True):
        fit.solve(rest)
    laplace = Laplace(MixingLayers(trained), trained.dispersions())
    dispersions = laplace.dispersions * [problem.unit**2 for problem in parts.problems]
    record = {
        "dispersion": dict(zip(parts.names, dispersions.tolist(), strict=True)),
        "prior_precision": laplace.precision,
    }
    fits = {name: FittedPart(trained, k, lambda _: laplace) for k, name in enumerate(parts.names)}
    return ByOutcome(data, fits, record | _checked(trained, "outcome", "fit it with `dlnam`"))

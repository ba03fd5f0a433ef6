"""The fitted model of every method whose surfaces are cross-bases with a posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.interface.base import (
    ChiSquared,
    Effects,
    Estimate,
    Fitted,
    GroupDraws,
    Modification,
)
from estimators.regression.covariates import Adjustment, spans
from estimators.regression.posterior import Draws, Normal, split_rhat
from estimators.regression.profile import Profile
from estimators.splines.crossbasis import CrossBasis
from estimators.splines.dlnm_package import DlnmCoefficients, in_dlnm


@dataclass(frozen=True, eq=False)
class CovariatePosterior:
    """Given the surfaces' beta, gamma is N(`gamma` - R (beta - `beta`), dispersion A^-1).

    R and A are those of the `profile`.
    """

    adjustment: Adjustment
    profile: Profile
    gamma: Array
    beta: Array
    dispersion: float

    def effect(
        self, name: str, values: Array, reference: float, surfaces: Normal | Draws
    ) -> Estimate:
        """Its variance is that given beta, plus what the uncertainty of beta passes on."""
        contrasts = self.adjustment.contrasts(name, values, reference)
        by_beta = contrasts @ self.profile.regression
        value = contrasts @ self.gamma - by_beta @ (surfaces.mean - self.beta)
        variance = self.dispersion * self.profile.covariates.variances(contrasts)
        variance += np.sum(by_beta @ surfaces.covariance * by_beta, axis=1)
        return Estimate.normal(value, np.sqrt(variance.clip(min=0)))


@dataclass(frozen=True, eq=False)
class BasisFit(Fitted):
    """A cross-basis for each exposure, and the `posterior` of all their coefficients in turn.

    `predictor` computes the linear predictor, and `record` holds the diagnostics. If the draws
    come from several `chains` in turn, the diagnostics get their split R-hat. With `curves_only`,
    each basis has one lag, which stands for the sum over all. `modifications` and `tests` are by
    exposure. `tails` has the cross-basis and the lags of each that was fitted over further lags.
    With `joint_groups`, the `groups`' draws are row by row those of one posterior.
    """

    bases: Mapping[str, CrossBasis]
    posterior: Normal | Draws
    predictor: Callable[[], Array]
    record: dict[str, Any] = field(default_factory=dict)
    covariates: CovariatePosterior | None = None
    null_probabilities: Mapping[str, float] = field(default_factory=dict)
    groups: Mapping[str, Fitted] = field(default_factory=dict)
    chains: int | None = None
    curves_only: bool = False
    p_values: Mapping[str, float] = field(default_factory=dict)
    modifications: Mapping[str, Sequence[Modification]] = field(default_factory=dict)
    tests: Mapping[str, Sequence[ChiSquared]] = field(default_factory=dict)
    tails: Mapping[str, tuple[CrossBasis, range]] = field(default_factory=dict)
    joint_groups: bool = False

    @cached_property
    def marginals(self) -> dict[str, Normal | Draws]:
        """The posterior of each exposure's coefficients."""
        columns = spans({name: basis.size for name, basis in self.bases.items()})
        return {name: self.posterior.marginal(span) for name, span in columns.items()}

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        basis, posterior = self.bases[exposure], self.marginals[exposure]
        if self.chains and isinstance(posterior, Draws):
            curves = basis.curves(grid, reference, posterior.draws)
            self.record["rhat"] = split_rhat(curves.reshape(self.chains, -1, len(grid)))
        cumulative, surface = posterior.effects(basis, grid, reference)
        return Effects(cumulative, None if self.curves_only else surface)

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array | None:
        if self.curves_only:
            return None
        mean = self.marginals[exposure].mean
        return self.bases[exposure].surfaces(values, reference, mean[None])[0]

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        if self.curves_only:
            return None
        coefficients = self.marginals[exposure].sample(count, rng)
        return self.bases[exposure].surfaces(values, reference, coefficients)

    def _mixed_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array] | None:
        basis = self.bases[exposure]
        too_large = basis.size > count / 2 or basis.size * len(values) * len(basis.lag) > 10_000_000
        if self.curves_only or too_large:
            return None
        coefficients = self.marginals[exposure].sample(count, rng)
        return coefficients, basis.surfaces(values, reference, np.eye(basis.size))

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        coefficients = self.marginals[exposure].sample(count, rng)
        return self.bases[exposure].curves(values, reference, coefficients)

    def is_additive(self, exposure: str) -> bool:
        return True

    def with_tail(self, exposure: str) -> tuple[Fitted, range] | None:
        if exposure not in self.tails:
            return None
        basis, lags = self.tails[exposure]
        return replace(self, bases={**self.bases, exposure: basis}, tails={}), lags

    def _group_draws(self) -> GroupDraws:
        return "joint" if self.joint_groups else "unrelated"

    def effect_modifications(self, exposure: str) -> Sequence[Modification]:
        return self.modifications.get(exposure, ())

    def chi_squared_tests(self, exposure: str) -> Sequence[ChiSquared]:
        return self.tests.get(exposure, ())

    def _dlnm_coefficients(self, exposure: str) -> DlnmCoefficients | None:
        basis, posterior = self.bases[exposure], self.marginals[exposure]
        return in_dlnm(basis, posterior.mean, posterior.covariance) if basis.margins else None

    def null_probability(self, exposure: str) -> float | None:
        return self.null_probabilities.get(exposure)

    def no_effect_p_value(self, exposure: str) -> float | None:
        return self.p_values.get(exposure)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        if not (self.covariates and self.covariates.adjustment.has_fixed_effect(name)):
            return None
        return self.covariates.effect(name, values, reference, self.posterior)

    def linear_predictor(self) -> Array:
        return self.predictor()

    def of_group(self, name: str) -> Fitted | None:
        return self.groups.get(name)

    def diagnostics(self) -> Mapping[str, Any]:
        if not self.covariates:
            return self.record
        dispersion = {"dispersion": self.covariates.dispersion}
        return self.record | dispersion | self.covariates.adjustment.diagnostics()

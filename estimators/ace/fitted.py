"""The cumulative curve of a fitted `IndexModel`, with limits by simulation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.ace.model import IndexModel, Linearised
from estimators.interface.base import Effects, Estimate, Fitted
from estimators.regression.fitted import CovariatePosterior
from estimators.regression.posterior import Normal, summarise, with_value

_DRAWS = 1000
_INDEX_NODES = 1000
"""The curve is interpolated between so many values of the index."""


@dataclass(frozen=True, eq=False)
class FittedIndex(Fitted):
    """`posterior` is normal in the linearised coefficients, whose weights get the length 1."""

    model: IndexModel
    linear: Linearised
    posterior: Normal
    dispersion: float
    seed: int
    record: Mapping[str, Any] = field(default_factory=dict)
    p_values: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, model: IndexModel, seed: int) -> "FittedIndex":
        linear = model.solve()
        profile, dispersion = linear.profile, model.dispersion(linear.point.fit)
        mean = np.r_[profile.fit.beta, (profile.alpha - linear.origin) @ linear.tangents]
        posterior = Normal(mean, dispersion * linear.point.information.inverse)
        return cls(model, linear, posterior, dispersion, seed)

    def _weights(self, coefficients: Array) -> Array:
        alpha = self.linear.alpha(coefficients)
        return alpha @ self.model.lag_basis.T / np.linalg.norm(alpha, axis=-1, keepdims=True)

    def _curves(self, coefficients: Array, values: Array, reference: float) -> Array:
        """For each row of `coefficients`, f with the exposure held at each value over all lags."""
        curve, model = self.linear.profile.curve, self.model
        standardised = (np.r_[values, reference] - model.centre) / model.spread
        curves = np.empty((len(coefficients), len(standardised)))
        for k, value in enumerate(standardised):
            columns = curve(value * self._weights(coefficients).sum(axis=1))
            curves[:, k] = np.sum(columns * coefficients[:, : columns.shape[1]], axis=1)
        return curves[:, :-1] - curves[:, -1:]

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        draws = self.curve_draws(
            exposure, grid, reference, _DRAWS, np.random.default_rng(self.seed)
        )
        value = self._curves(self.posterior.mean[None], grid, reference)[0]
        return Effects(with_value(summarise(draws.T), value))

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        return self._curves(self.posterior.sample(count, rng), values, reference)

    def history_effects(
        self, exposure: str, count: int, rng: np.random.Generator
    ) -> Sequence[Callable[[Array], Array]]:
        curve, model = self.linear.profile.curve, self.model
        coefficients = np.vstack([self.posterior.mean, self.posterior.sample(count, rng)])
        reach = np.ptp(curve.knots)
        nodes = np.linspace(curve.knots[0] - reach, curve.knots[-1] + reach, _INDEX_NODES)
        columns = curve(nodes)

        def effect(weights: Array, heights: Array) -> Callable[[Array], Array]:
            origin = model.centre * weights.sum()
            return lambda x: np.interp((x @ weights - origin) / model.spread, nodes, heights)

        heights = coefficients[:, : columns.shape[1]] @ columns.T
        return list(map(effect, self._weights(coefficients), heights))

    def no_effect_p_value(self, exposure: str) -> float | None:
        return self.p_values.get(exposure)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        if not (adjustment := self.model.adjustment).has_fixed_effect(name):
            return None
        gamma, profile = self.linear.profile.fit.gamma, self.linear.point.information.profile
        given = CovariatePosterior(adjustment, profile, gamma, self.posterior.mean, self.dispersion)
        return given.effect(name, values, reference, self.posterior)

    def linear_predictor(self) -> Array:
        return self.model.on_all_rows(self.linear.profile.fit.predictor)

    def diagnostics(self) -> Mapping[str, Any]:
        weights = self._weights(self.posterior.mean)
        return {
            **self.record,
            "lag_weights": (weights * (np.sign(weights.sum()) or 1)).tolist(),
            "smoothing": np.exp(self.linear.point.rho).tolist(),
            "dispersion": self.dispersion,
            **self.model.adjustment.diagnostics(),
        }

"""A spline DLNM as a `GLM`: from the data to its columns, and from its fit to its effects."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dgps import Dataset, Family
from dgps.families import Array
from dgps.subsets import informative, on_all_rows
from estimators.regression.covariates import Adjustment, wide_factor_as_strata
from estimators.regression.dispersion import Rule, estimate_dispersion
from estimators.regression.fitted import BasisFit, CovariatePosterior
from estimators.regression.glm import GLM
from estimators.regression.modification import Interactions, with_main_effect
from estimators.regression.negative_binomial import best_size
from estimators.regression.noise import Noise, under_noise
from estimators.regression.posterior import Normal
from estimators.splines.crossbasis import CrossBasis

T = TypeVar("T")


class LinearModel:
    """The data without uninformative strata, and their columns Z. Clusters are fixed effects."""

    def __init__(self, data: Dataset, noise: Noise) -> None:
        self._all_rows = wide_factor_as_strata(data)
        kept = with_main_effect(informative(self._all_rows))
        self.data, self.adjustment = under_noise(kept, Adjustment(kept), noise, Rule.PEARSON)

    def at_best_size(self, fit_and_criterion: Callable[[], tuple[T, float]]) -> T:
        """The fit, with a negative binomial's size set by the model's own criterion, as in R.

        That is the deviance, plus any terms of the method's. Serial noise keeps the pilot's size.
        """
        if not (self.data.family.canonical or self.adjustment.noise):

            def criterion(family: Family) -> float:
                self.data = replace(self.data, family=family)
                return fit_and_criterion()[1]

            best = best_size(self.data.outcome, criterion, 1e-6)
            self.data, self.adjustment.size = replace(self.data, family=best), best.size
        return fit_and_criterion()[0]

    def interactions(self, bases: Mapping[str, CrossBasis]) -> Interactions | None:
        return Interactions(self.data.modifier, bases) if self.data.modifier else None

    def columns(self, bases: Mapping[str, CrossBasis]) -> Array:
        """X: the columns of each exposure's cross-basis in turn, and then any `interactions`."""
        blocks = [basis.design(self.data.exposures[name]) for name, basis in bases.items()]
        return self.joined(bases, blocks)

    def joined(self, bases: Mapping[str, CrossBasis], blocks: list[Array]) -> Array:
        """`columns`, from each basis's block."""
        surface = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        return (
            interactions.beside(surface) if (interactions := self.interactions(bases)) else surface
        )

    def dispersion(self, fit: GLM, rule: Rule = Rule.FLETCHER) -> float:
        penalty = float(self.adjustment.noise_penalty(fit.gamma))
        return estimate_dispersion(fit.family, fit.outcome, fit.mean, fit.df, rule, penalty)

    def on_all_rows(self, predictor: Array) -> Array:
        return on_all_rows(self._all_rows, predictor.copy())

    def fitted(
        self, bases: Mapping[str, CrossBasis], fit: GLM, rule: Rule, record: dict[str, Any]
    ) -> BasisFit:
        """The effects of a `fit` of these `bases`, with the dispersion by this `rule`."""
        information, predictor = fit.expected_information, fit.predictor
        dispersion = self.dispersion(fit, rule)
        posterior = Normal(fit.beta, dispersion * information.inverse)
        fitted = BasisFit(
            bases,
            posterior,
            lambda: self.on_all_rows(predictor),
            record,
            CovariatePosterior(
                self.adjustment, information.profile, fit.gamma, fit.beta, dispersion
            ),
        )
        if interactions := self.interactions(bases):
            return interactions.added_to(fitted, posterior, fit.penalty / dispersion)
        return fitted

"""Outcome families: each one's link, variance and log-likelihood."""

from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]

FEWEST_BINARY_ROWS = 20
"""An intercept for every m binary rows inflates the other coefficients by about m / (m - 1)."""


class Family(StrEnum):
    """The distribution of the outcome that estimators are asked to fit, with its link.

    It is one of "poisson", "quasipoisson" and "negative-binomial" (log link), "bernoulli" (logit)
    and "gaussian" (identity). Its methods take and return arrays of any shape.

    "conditional-logistic" is for matched sets with one case each, which are the data's strata. Its
    likelihood is the Poisson's with an intercept for each set, so its methods are the Poisson's.

    A negative binomial has the variance mu + mu^2 / `size`. The size is for an estimator to find.
    Until it is given by `with_size`, it is infinite, and the methods are those of the Poisson.

    Examples
    --------
    >>> Family("bernoulli").mean(np.array([0.0]))
    array([0.5])
    >>> Family("negative-binomial").with_size(2).variance(np.array([4.0]))
    array([12.])
    """

    POISSON = "poisson"
    QUASIPOISSON = "quasipoisson"
    BERNOULLI = "bernoulli"
    GAUSSIAN = "gaussian"
    NEGATIVE_BINOMIAL = "negative-binomial"
    CONDITIONAL_LOGISTIC = "conditional-logistic"

    def with_size(self, size: float) -> "Family":
        """A negative binomial of this `size`. It compares equal to the one without a size."""
        if self != Family.NEGATIVE_BINOMIAL or not size > 0:
            raise ValueError("only a negative binomial has a size, and that must be above 0.")
        sized = str.__new__(Family, self.value)
        vars(sized).update(_name_=self.name, _value_=self.value, _size=float(size))
        return sized

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.canonical:
            return Family, (self.value,)
        return Family.with_size, (Family.NEGATIVE_BINOMIAL, self.size)

    @property
    def size(self) -> float:
        return float(vars(self).get("_size", np.inf))

    @property
    def canonical(self) -> bool:
        """Whether the link is canonical, which makes the `score` y - mu."""
        return "_size" not in vars(self)

    @property
    def counts(self) -> bool:
        return self not in (Family.BERNOULLI, Family.GAUSSIAN)

    @property
    def contrast(self) -> str:
        """What an effect is: a relative risk "rr", an odds ratio "or", or a "difference"."""
        if self in (Family.BERNOULLI, Family.CONDITIONAL_LOGISTIC):
            return "or"
        return "rr" if self.counts else "difference"

    def link(self, mean: Array) -> Array:
        """The linear predictor at which the outcome has this `mean`."""
        if self.counts:
            return np.log(mean)
        return special.logit(mean) if self is Family.BERNOULLI else mean

    def mean(self, predictor: Array) -> Array:
        """The outcome's mean at this linear `predictor`."""
        if self.counts:
            return np.exp(predictor)
        return special.expit(predictor) if self is Family.BERNOULLI else predictor

    def variance(self, mean: Array) -> Array:
        """V(mu), the variance at this `mean` for a dispersion of 1."""
        if self.counts:
            return mean if self.canonical else mean * (1 + mean / self.size)
        return mean * (1 - mean) if self is Family.BERNOULLI else np.ones_like(mean)

    def variance_slope(self, mean: Array) -> Array:
        """dV / dmu."""
        if self.counts:
            return 1 + 2 * mean / self.size
        return 1 - 2 * mean if self is Family.BERNOULLI else np.zeros_like(mean)

    def loss(self, outcome: Array, predictor: Array) -> Array:
        """Minus the log-likelihood of each outcome, up to terms free of the `predictor` eta."""
        if not self.canonical:
            cumulant = (outcome + self.size) * np.log1p(np.exp(predictor) / self.size)
        elif self.counts:
            cumulant = np.exp(predictor)
        else:
            cumulant = np.logaddexp(0, predictor) if self is Family.BERNOULLI else predictor**2 / 2
        return cumulant - outcome * predictor

    def score(self, outcome: Array, mean: Array) -> Array:
        """Minus the slope of the `loss` in eta."""
        return outcome - mean if self.canonical else (outcome - mean) / (1 + mean / self.size)

    def weights(self, mean: Array) -> Array:
        """The expected `curvature`, kept above 0. Under a canonical link it is V(mu)."""
        weights = self.variance(mean) if self.canonical else mean / (1 + mean / self.size)
        return np.maximum(weights, 1e-12)

    def curvature(self, outcome: Array, mean: Array) -> Array:
        """The second derivative of the `loss` in eta."""
        if self.canonical:
            return self.weights(mean)
        return self.weights(mean) * (self.size + outcome) / (self.size + mean)

    def curvature_slope(self, outcome: Array, mean: Array) -> Array:
        """The third derivative of the `loss` in eta."""
        if self.canonical:
            return self.variance(mean) * self.variance_slope(mean)
        return self.curvature(outcome, mean) * (self.size - mean) / (self.size + mean)

    def saturated(self, outcome: Array) -> Array:
        """Minus the least `loss` that any eta gives, so that deviance = 2 (this + loss)."""
        if self.counts:
            size = self.size
            cumulant = outcome if self.canonical else (outcome + size) * np.log1p(outcome / size)
            return special.xlogy(outcome, outcome) - cumulant
        return np.zeros_like(outcome) if self is Family.BERNOULLI else outcome**2 / 2

    def deviance(self, outcome: Array, predictor: Array) -> float:
        """Twice the log-likelihood that this `predictor` loses against a perfect fit."""
        if self is Family.GAUSSIAN:
            return float(np.sum((outcome - predictor) ** 2))
        return float(2 * np.sum(self.saturated(outcome) + self.loss(outcome, predictor)))

    def pearson(self, outcome: Array, mean: Array) -> float:
        """Sum of (y - mu)^2 / V(mu)."""
        return float(np.sum((outcome - mean) ** 2 / np.maximum(self.variance(mean), 1e-300)))

    def violations(self, outcome: Array) -> tuple[NDArray[np.intp], str]:
        """The positions of values that this family cannot produce, and what it requires."""
        if self.contrast == "or":
            return np.flatnonzero((outcome != 0) & (outcome != 1)), "0 or 1"
        if self is Family.QUASIPOISSON:
            return np.flatnonzero(outcome < 0), "0 or more"
        if self.counts:
            bad = (outcome < 0) | (outcome != np.floor(outcome))
            return np.flatnonzero(bad), "whole numbers of 0 or more"
        return np.flatnonzero(~np.isfinite(outcome)), "finite numbers"

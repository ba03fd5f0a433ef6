"""Outcome families, each with its canonical link."""

from enum import StrEnum

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]


class Family(StrEnum):
    """The distribution of the outcome that estimators are asked to fit, with its canonical link.

    It is one of "poisson" and "quasipoisson" (log link), "bernoulli" (logit) and "gaussian"
    (identity). Its methods take and return arrays of any shape.

    Examples
    --------
    >>> Family("bernoulli").mean(np.array([0.0]))
    array([0.5])
    """

    POISSON = "poisson"
    QUASIPOISSON = "quasipoisson"
    BERNOULLI = "bernoulli"
    GAUSSIAN = "gaussian"

    @property
    def counts(self) -> bool:
        return self in (Family.POISSON, Family.QUASIPOISSON)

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
        """V(mu), the variance at this `mean` for a dispersion of 1; also the working weight."""
        if self.counts:
            return mean
        return mean * (1 - mean) if self is Family.BERNOULLI else np.ones_like(mean)

    def weights(self, mean: Array) -> Array:
        """V(mu), kept above zero so that it can be divided by."""
        return np.maximum(self.variance(mean), 1e-12)

    def variance_slope(self, mean: Array) -> Array:
        """dV / dmu."""
        if self.counts:
            return np.ones_like(mean)
        return 1 - 2 * mean if self is Family.BERNOULLI else np.zeros_like(mean)

    def cumulant(self, predictor: Array) -> Array:
        """b(eta), where the log-likelihood is y eta - b(eta) up to terms free of eta."""
        if self.counts:
            return np.exp(predictor)
        return np.logaddexp(0, predictor) if self is Family.BERNOULLI else predictor**2 / 2

    def saturated(self, outcome: Array) -> Array:
        """The largest value of y eta - b(eta), so that deviance = 2 (this - y eta + b(eta))."""
        if self.counts:
            return special.xlogy(outcome, outcome) - outcome
        return np.zeros_like(outcome) if self is Family.BERNOULLI else outcome**2 / 2

    def deviance(self, outcome: Array, predictor: Array) -> float:
        """Twice the log-likelihood that this `predictor` loses against a perfect fit."""
        if self is Family.GAUSSIAN:
            return float(np.sum((outcome - predictor) ** 2))
        lost = self.saturated(outcome) - outcome * predictor + self.cumulant(predictor)
        return float(2 * np.sum(lost))

    def pearson(self, outcome: Array, mean: Array) -> float:
        """Sum of (y - mu)^2 / V(mu)."""
        return float(np.sum((outcome - mean) ** 2 / np.maximum(self.variance(mean), 1e-300)))

    def violations(self, outcome: Array) -> tuple[NDArray[np.intp], str]:
        """The positions of values that this family cannot produce, and what it requires."""
        if self.counts:
            bad = (outcome < 0) | (outcome != np.floor(outcome))
            return np.flatnonzero(bad), "whole numbers of 0 or more"
        if self is Family.BERNOULLI:
            return np.flatnonzero((outcome != 0) & (outcome != 1)), "0 or 1"
        return np.flatnonzero(~np.isfinite(outcome)), "finite numbers"

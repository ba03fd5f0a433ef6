"""The likelihood to second order in the linear predictor eta: weighted least squares.

With the score r and the curvature w, the working response is z = eta + r / w, and its variance is
dispersion / w. Under a canonical link, r = y - mu and w = V(mu).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from dgps import Dataset, Family
from dgps.families import Array


class Working(NamedTuple):
    """The working `weights` w, and the `residuals` r."""

    weights: Array
    residuals: Array

    @classmethod
    def at(cls, family: Family, outcome: Array, predictor: Array) -> "Working":
        return cls.at_mean(family, outcome, family.mean(predictor))

    @classmethod
    def at_mean(cls, family: Family, outcome: Array, mean: Array) -> "Working":
        return cls(family.curvature(outcome, mean), family.score(outcome, mean))

    def response(self, effect: Array | float = 0.0) -> Array:
        """z, with only this `effect` of the predictor in it; by default, the working residuals."""
        return effect + self.residuals / self.weights

    def weighted_response(self, effect: Array) -> Array:
        """w times `response`."""
        return self.weights * effect + self.residuals


def starting_predictor(data: Dataset) -> Array:
    """The link of each outcome, moved inside the range of the mean."""
    y, family = data.outcome, data.family
    if family.counts:
        return family.link(y + 0.1)
    return family.link(y / 2 + 0.25 if family is Family.BERNOULLI else y)


def starting_intercept(outcome: Array, offset: Array, family: Family) -> float:
    """The link of the mean outcome, net of the offset."""
    if family.counts:
        return float(np.log(max(outcome.sum(), 0.5) / np.exp(offset).sum()))
    mean = outcome.mean()
    if family is Family.BERNOULLI:
        mean = np.clip(mean, 0.5 / len(outcome), 1 - 0.5 / len(outcome))
    return float(family.link(mean) - offset.mean())


def saturated_log_likelihood(family: Family, outcome: Array) -> float:
    """The log-likelihood of a perfect fit of a discrete outcome."""
    values, counts = np.unique(outcome, return_counts=True)
    saturated = family.saturated(values) - special.gammaln(values + 1)
    if not family.canonical:
        positive = values[values > 0]
        # log(gamma(y + size) / gamma(size)), in a form that stays accurate for a large size.
        rising = special.gammaln(positive) - special.betaln(positive, family.size)
        saturated[values > 0] += rising - positive * np.log(family.size)
    return float(counts @ saturated)


def log_likelihood(data: Dataset, deviance: Array) -> Array:
    """From deviances. Quasi-Poisson has the Poisson's, and a Gaussian's variance is at its best."""
    if data.family is Family.GAUSSIAN:
        return -data.n / 2 * (np.log(2 * np.pi * deviance / data.n) + 1)
    return saturated_log_likelihood(data.family, data.outcome) - deviance / 2


def expansion_error(data: Dataset, about: Array, at: Array, dispersion: float) -> float:
    """Bound the shift of any estimate, in standard errors, that is due to the expansion.

    The likelihood is expanded `about` the predictor eta0, and the estimate is `at` eta. The score
    then errs by e = r0 - r - w0 (eta - eta0), and the bound is sqrt(sum(e^2 / w) / dispersion).
    """
    family, y = data.family, data.outcome
    old, new = family.mean(about), family.mean(at)
    weights, residuals = Working.at_mean(family, y, old)
    score_error = residuals - family.score(y, new) - weights * (at - about)
    return float(np.sqrt(np.sum(score_error**2 / family.weights((old + new) / 2)) / dispersion))

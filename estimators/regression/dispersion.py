"""The dispersion phi in var(y) = phi V(mu): Pearson's statistic over the residual df."""

from enum import Enum, auto
from typing import Any

import numpy as np

from dgps import Family
from dgps.families import Array


class Rule(Enum):
    """How a method departs from Pearson's estimate. Binary and negative binomial have 1."""

    PEARSON = auto()
    """Pearson's estimate, as in R's quasi-Poisson `glm`. It serves for the family "poisson" too."""
    FLETCHER = auto()
    """With Fletcher's correction for small counts, as in `mgcv`."""
    AT_LEAST_POISSON = auto()
    """Counts have at least 1."""
    AS_DECLARED = auto()
    """"poisson" has exactly 1, as in DLNAM's paper, and "quasipoisson" has at least 1."""


def is_known(family: Family, rule: Rule = Rule.PEARSON) -> bool:
    """Whether the dispersion is 1 whatever the data."""
    if family in (Family.BERNOULLI, Family.NEGATIVE_BINOMIAL, Family.CONDITIONAL_LOGISTIC):
        return True
    return family is Family.POISSON and rule is Rule.AS_DECLARED


def estimate_dispersion(
    family: Family,
    outcome: Array,
    mean: Array,
    model_df: float,
    rule: Rule = Rule.PEARSON,
    noise_penalty: float = 0.0,
) -> float:
    """Estimate phi from fitted means (rows,), or from (members, rows), averaged over members.

    With serial noise, u' Q u is added to Pearson's statistic, and u takes no degrees of freedom.
    """
    if is_known(family, rule):
        return 1.0
    pearson = family.pearson(outcome, mean) / (mean.size // len(outcome)) + noise_penalty
    dispersion = float(from_pearson(family, pearson, len(outcome) - model_df))
    if rule is Rule.PEARSON:
        return dispersion
    if rule is Rule.FLETCHER:
        skew = family.variance_slope(mean) * (outcome - mean) / family.variance(mean)
        return dispersion / (1 + max(-0.9, float(skew.mean())))
    # These rules' methods divide by it, so even a perfect Gaussian fit must not give 0.
    return max(dispersion, 1.0 if family.counts else 1e-10 * float(outcome.var() or 1.0))


def from_pearson(family: Family, pearson: Any, residual_df: Any) -> Array:
    """`Rule.PEARSON` from the statistic of one model, or from those of many."""
    return np.where(is_known(family), 1.0, pearson / np.maximum(residual_df, 1))

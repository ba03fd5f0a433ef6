"""One exposure's posterior: the families' own, mixed by weights that the data give."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, logsumexp, softmax

from dgps.families import Array
from estimators.averaging import families
from estimators.averaging.mixing import Posterior, allot, from_each
from estimators.quadratic.likelihood import DRAWS
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth_fit import SmoothSurface
from estimators.quadratic.tables import Table
from estimators.shapes.chains import curves_rhat

PRIORS = {"straight": 0.5, "smooth": 0.25, "shapes": 0.25}
"""Each family's chance, given that there is an effect."""
NO_EFFECT = 0.05
"""The prior probability of no effect."""
SHAPES_SHARE, _FIT_SCALE = (0.3, 0.8), 4.0
"""The least and the most of the two curved families' weight that the shapes get."""
GOOD_RHAT, _LONGER = 1.05, 4
"""Chains whose R-hat is above that are run again, so many times as long."""


class Average(NamedTuple):
    """`weights` are the families', given an effect. A share `no_effect` of the `draws` are 0."""

    mean: Array
    draws: Array
    weights: dict[str, float]
    no_effect: float
    rhat: float
    df: float


def degrees_of_freedom(likelihood: Marginal, draws: Array) -> float:
    """trace(G cov(c)), which for a posterior mean is exactly Stein's degrees of freedom."""
    deviations = draws - draws.mean(axis=0)
    return float(np.vdot(deviations @ likelihood.gram, deviations)) / (len(draws) - 1)


def _predictive_fit(likelihood: Marginal, posterior: Posterior) -> float:
    """The log-likelihood at the mean, less its degrees of freedom: -AIC / 2."""
    fit = posterior.mean @ (likelihood.score - likelihood.gram @ posterior.mean / 2)
    return float(fit) - degrees_of_freedom(likelihood, posterior.draws)


def weigh(
    likelihood: Marginal, posteriors: Mapping[str, Posterior], null_prior: float
) -> tuple[dict[str, float], float]:
    """The families' weights, and the probability of no effect. Both follow Bayes' rule.

    But the two curved families share their weight by how well they predict, and within limits.
    The evidence would nearly always choose one, whose intervals alone cover too little.
    """
    priors = np.array([PRIORS[name] for name in posteriors])
    joint = np.log(priors / priors.sum()) + [part.log_evidence for part in posteriors.values()]
    weights = dict(zip(posteriors, softmax(joint).tolist(), strict=True))
    if {"smooth", "shapes"} <= weights.keys():
        fits = [_predictive_fit(likelihood, posteriors[name]) for name in ("shapes", "smooth")]
        share = float(np.clip(expit((fits[0] - fits[1]) / _FIT_SCALE), *SHAPES_SHARE))
        curved = weights["smooth"] + weights["shapes"]
        weights |= {"smooth": (1 - share) * curved, "shapes": share * curved}
    return weights, float(expit(logit(null_prior) - logsumexp(joint)))


def average(
    table: Table,
    surface: SmoothSurface,
    unit: float,
    chosen: Collection[str],
    null_prior: float,
    rng: np.random.Generator,
) -> Average:
    """Of the `chosen` families. `unit` is the standard error of an intercept."""
    likelihood = surface.likelihood
    exact = {"straight": families.straight, "smooth": families.smooth}
    posteriors = {k: family(table, likelihood, rng) for k, family in exact.items() if k in chosen}
    for sweeps in (1, _LONGER):
        if "shapes" in chosen:
            posteriors["shapes"] = families.shapes(table, likelihood, unit, sweeps, rng)
        weights, no_effect = weigh(likelihood, posteriors, null_prior)
        shares = np.array(list(weights.values()))
        draws = from_each([part.draws for part in posteriors.values()], shares, rng)
        rhat = curves_rhat(table, draws, families.CHAINS)
        if rhat < GOOD_RHAT or "shapes" not in chosen:
            break
    df = degrees_of_freedom(likelihood, draws)
    # The more detail a curved surface shows, the more it is likely to have that was smoothed away.
    draws = surface.widened(draws, rng, 1 + (1 - weights.get("straight", 0.0)) * df)
    draws[allot(np.array([no_effect, 1 - no_effect]), DRAWS, rng) == 0] = 0
    mean = (1 - no_effect) * shares @ [part.mean for part in posteriors.values()]
    return Average(mean, draws, weights, no_effect, rhat, df)

"""Drawing an outcome from a linear predictor."""

from typing import Literal

import numpy as np

from dgps.families import Array, Family

Noise = Literal["poisson", "quasipoisson", "negative-binomial", "bernoulli", "gaussian"]


def fitted_family(noise: Noise) -> Family:
    return Family.QUASIPOISSON if noise == "negative-binomial" else Family(noise)


def draw(noise: Noise, predictor: Array, dispersion: float, rng: np.random.Generator) -> Array:
    """An outcome with mean mu = g^-1(predictor).

    Its variance is dispersion * mu for quasi-Poisson counts, mu + dispersion * mu^2 for negative
    binomial counts, and dispersion for a Gaussian outcome.
    """
    mean = fitted_family(noise).mean(predictor)
    if noise == "gaussian":
        return rng.normal(mean, np.sqrt(dispersion))
    if noise == "bernoulli":
        return (rng.random(len(mean)) < mean).astype(np.float64)
    if noise == "negative-binomial":
        mean = rng.gamma(1 / dispersion, dispersion * mean)
    elif noise == "quasipoisson" and dispersion > 1:
        mean = rng.gamma(mean / (dispersion - 1), dispersion - 1)
    return rng.poisson(mean).astype(np.float64)


def draw_cases(sets: np.ndarray, predictor: Array, rng: np.random.Generator) -> Array:
    """One case in each matched set, with odds in proportion to exp(predictor).

    It is the row whose predictor is largest once standard Gumbel noise is added.
    """
    order = np.lexsort((predictor + rng.gumbel(size=len(sets)), sets))
    outcome = np.zeros(len(sets))
    outcome[order[np.diff(sets[order], append=-1) != 0]] = 1
    return outcome

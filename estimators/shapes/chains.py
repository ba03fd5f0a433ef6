"""Running the sampler's chains on a dataset."""

import math

import numpy as np

from dgps.families import Array
from estimators.interface.base import Fitted
from estimators.quadratic.likelihood import DRAWS, Quadratic
from estimators.quadratic.smooth_fit import SmoothFit
from estimators.regression.expansion import Solution
from estimators.regression.posterior import Draws
from estimators.shapes.prior import model_of
from estimators.shapes.sampler import Model, advance, empty_cache, initial_state


def sample(
    model: Model, chains: int, burn: int, sweeps: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The posterior mean, about `DRAWS` draws, and each draw's numbers of terms, by exposure."""
    thin = math.ceil(chains * sweeps / DRAWS)
    draws = np.zeros((chains, math.ceil(sweeps / thin), len(model.gram)))
    total, terms, cache = np.zeros(len(model.gram)), [], empty_cache(model)
    for chain in draws:
        state = initial_state(model, rng)
        advance(model, state, cache, burn, rng, chain[:1], total.copy())
        terms.append(advance(model, state, cache, thin, rng, chain, total))
    joined = draws.reshape(-1, len(total))
    return total / len(joined), joined, np.concatenate(terms)


def fit(smooth: SmoothFit, chains: int, burn: int, sweeps: int, seed: int) -> Fitted:
    exposures, rng = smooth.model.data.exposures, np.random.default_rng(seed)

    def solve(quadratic: Quadratic) -> tuple[Solution, tuple[Array, Array, Array]]:
        mean, draws, terms = sample(model_of(quadratic), chains, burn, sweeps, rng)
        # A term spends about a degree of freedom on its size, and one on its shapes.
        return Solution(mean, 2 * terms.sum(axis=1).mean()), (mean, draws, terms)

    quadratic, (mean, draws, terms) = smooth.model.iterate(smooth.quadratic, solve, tolerance=2.0)
    mean_terms = dict(zip(exposures, terms.mean(axis=0).tolist(), strict=True))
    no_effect = dict(zip(exposures, np.mean(terms == 0, axis=0).tolist(), strict=True))
    record = {"terms": mean_terms, "no_effect": no_effect}
    posterior = Draws(mean, smooth.widened(draws, rng))
    return smooth.model.fitted(quadratic, posterior, record, no_effect)

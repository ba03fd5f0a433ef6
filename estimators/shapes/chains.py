"""Running the sampler's chains on a dataset."""

import math

import numpy as np

from dgps.families import Array
from estimators.base import Fitted
from estimators.quadratic.expansion import Expansion, Solution, settle
from estimators.quadratic.fitted import DRAWS, NO_EFFECT, TableDraws
from estimators.quadratic.likelihood import Quadratic
from estimators.shapes.prior import model_of
from estimators.shapes.sampler import Model, advance, initial_state


def sample(
    model: Model, chains: int, burn: int, sweeps: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The posterior mean, about `DRAWS` draws, and each draw's numbers of terms, by exposure."""
    thin = math.ceil(chains * sweeps / DRAWS)
    draws = np.zeros((chains, math.ceil(sweeps / thin), len(model.gram)))
    total, terms = np.zeros(len(model.gram)), []
    for chain in draws:
        state = initial_state(model, rng)
        advance(model, state, burn, rng, chain[:1], total.copy())
        terms.append(advance(model, state, thin, rng, chain, total))
    joined = draws.reshape(-1, len(total))
    return total / len(joined), joined, np.concatenate(terms)


def fit(expansion: Expansion, chains: int, burn: int, sweeps: int, seed: int) -> Fitted:
    data, rng = expansion.likelihood.data, np.random.default_rng(seed)

    def solve(quadratic: Quadratic) -> tuple[Solution, tuple[Array, Array, Array]]:
        found = sample(model_of(quadratic), chains, burn, sweeps, rng)
        # A term spends about a degree of freedom on its size, and one on its shapes.
        return Solution(found[0], 2 * found[2].sum(axis=1).mean()), found

    quadratic, (mean, draws, terms) = settle(expansion.likelihood, expansion.quadratic, solve, 2.0)
    record = {
        "terms": dict(zip(data.exposures, terms.mean(axis=0).tolist(), strict=True)),
        NO_EFFECT: dict(zip(data.exposures, np.mean(terms == 0, axis=0).tolist(), strict=True)),
    }
    draws = expansion.widened(draws, rng)
    return TableDraws(expansion.likelihood.adjustment, quadratic, mean, draws, record)

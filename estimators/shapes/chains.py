"""Running the sampler's chains on a dataset."""

import math
import warnings

import numpy as np

from dgps.families import Array
from estimators.interface.base import Fitted
from estimators.interface.soundness import budget, warn_if_unmixed
from estimators.quadratic.likelihood import DRAWS, Quadratic
from estimators.quadratic.smooth_fit import SmoothFit
from estimators.quadratic.tables import Table
from estimators.regression.expansion import Solution
from estimators.regression.posterior import Draws, split_rhat, summarise
from estimators.shapes.prior import model_of
from estimators.shapes.sampler import Model, advance, empty_cache, initial_state


def sample(
    model: Model, chains: int, burn: int, sweeps: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The posterior mean, about `DRAWS` draws, and each draw's numbers of terms, by exposure."""
    burn, sweeps = budget(burn), budget(sweeps)
    thin = math.ceil(chains * sweeps / DRAWS)
    draws = np.zeros((chains, math.ceil(sweeps / thin), len(model.gram)))
    total, terms, cache = np.zeros(len(model.gram)), [], empty_cache(model)
    for chain in draws:
        state = initial_state(model, rng)
        advance(model, state, cache, burn, rng, chain[:1], total.copy())
        terms.append(advance(model, state, cache, thin, rng, chain, total))
    joined = draws.reshape(-1, len(total))
    return total / len(joined), joined, np.concatenate(terms)


def curves_rhat(table: Table, draws: Array, chains: int) -> float:
    """The largest split R-hat of the cumulative curve at the knots, for chains in turn."""
    return split_rhat(table.curves(draws).reshape(chains, -1, len(table.knots)))


def _warn_if_at_odds(name: str, no_effect: float, curves: Array) -> None:
    limits = summarise(curves.T)
    assert limits.lower is not None and limits.upper is not None
    if no_effect > 0.05 and ((limits.lower > 0) | (limits.upper < 0)).any():
        warnings.warn(
            f"the intervals of {name!r} exclude no effect only because they are widened, and its "
            "probability of no effect is above 0.05; in stacked, the two agree",
            stacklevel=1,
        )


def fit(smooth: SmoothFit, chains: int, burn: int, sweeps: int, seed: int) -> Fitted:
    exposures, rng = smooth.model.data.exposures, np.random.default_rng(seed)

    def solve(quadratic: Quadratic) -> tuple[Solution, tuple[Array, Array, Array]]:
        mean, draws, terms = sample(model_of(quadratic), chains, burn, sweeps, rng)
        # A term spends about a degree of freedom on its size, and one on its shapes.
        return Solution(mean, 2 * terms.sum(axis=1).mean()), (mean, draws, terms)

    quadratic, (mean, draws, terms) = smooth.model.iterate(smooth.quadratic, solve, tolerance=2.0)
    mean_terms = dict(zip(exposures, terms.mean(axis=0).tolist(), strict=True))
    no_effect = dict(zip(exposures, np.mean(terms == 0, axis=0).tolist(), strict=True))
    posterior, rhats = Draws(mean, smooth.widened(draws, rng)), []
    for name in smooth.model.data.targets:
        table, span = quadratic.tables[name], quadratic.spans[name]
        rhats.append(curves_rhat(table, draws[:, span], chains))
        warn_if_unmixed(name, rhats[-1])
        _warn_if_at_odds(name, no_effect[name], table.curves(posterior.draws[:, span]))
    record = {"terms": mean_terms, "no_effect": no_effect, "rhat": max(rhats)}
    return smooth.model.fitted(quadratic, posterior, record, no_effect)

"""The three families of priors for an additive surface: straight, smooth and shapes."""

import numpy as np

from dgps.families import Array
from estimators.averaging.mixing import Posterior, mixed
from estimators.averaging.normal import kernel_root, one_term, one_term_evidence, product_kernels
from estimators.quadratic.likelihood import DRAWS
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth_prior import matern
from estimators.quadratic.tables import Table
from estimators.shapes.chains import sample
from estimators.shapes.prior import SCALES, axes_of, lag_axis, lines, model_with, value_axis

VALUE_LENGTHS = (0.9, 0.4, 0.18, 0.08)
"""Of the Matern kernels in the exposure, as shares of its range."""
LAG_KERNELS = (
    *((length, 0) for length in (30, 2, 0.5, 0.15, 0.06)),
    *((3, 1), (1, 1), (3, 2), (0.6, 2), (0.2, 2), (1, 6), (0.3, 5), (1, 15)),
)
"""Each is a length, and a rate at which the effect fades, for lags that run from 0 to 1."""
_QUICK_FADING = 3
CHAINS, _BURN, _SLOTS = 4, 60, 10


def _lag_roots(table: Table) -> list[Array]:
    """A fading kernel varies fastest at the first lags. A slow one may go on into the tail."""
    lags, roots = table.lag_places, []
    reported = np.arange(len(lags)) < table.window
    for length, rate in LAG_KERNELS:
        kernel = matern(np.sqrt(lags + 0.02) if rate else lags, length)
        heights = [np.exp(-rate * lags) * reported]
        if table.tail and 0 < rate < _QUICK_FADING:
            heights.append(np.exp(-rate * lags))
        for height in heights:
            to_columns = height[:, None] * table.from_lags
            roots.append(kernel_root(to_columns.T @ kernel @ to_columns))
    return roots


def _geometric_median(table: Table, posterior: Posterior) -> Array:
    """The coefficients whose curve has the least mean distance from the draws', after Weiszfeld."""
    curves = table.curves(posterior.draws)
    curves = (curves - (curves @ table.shares)[:, None]) * np.sqrt(table.shares)
    weights, floor = np.full(DRAWS, 1 / DRAWS), 0.05 * curves.var(axis=0).sum() + 1e-300
    for _ in range(20):
        weights = (np.sum((curves - weights @ curves) ** 2, axis=1) + floor) ** -0.5
        weights /= weights.sum()
    return posterior.mean + (weights - 1 / DRAWS) @ posterior.draws


def straight(table: Table, likelihood: Marginal, rng: np.random.Generator) -> Posterior:
    """One of the `lines`, times a lag curve that is one simple shape or a Gaussian process.

    The estimate is a median. A slope can be so precise that the mean's error would come mostly
    from unlikely lag curves.
    """
    value, lag_roots = value_axis(table, lines(table)), _lag_roots(table)
    chances = np.outer(value.chances, np.full(len(lag_roots), 1 / len(lag_roots)))
    processes = product_kernels(likelihood, list(value.shapes[:, :, None]), lag_roots, chances, rng)
    both = mixed([one_term(likelihood, value, lag_axis(table), rng), processes], [0.5, 0.5], rng)
    return both._replace(mean=_geometric_median(table, both))


def smooth(table: Table, likelihood: Marginal, rng: np.random.Generator) -> Posterior:
    """A Gaussian process over exposure and lag, with its lengths and its size integrated out."""
    centring, lag_roots = np.eye(len(table.knots)) - table.shares, _lag_roots(table)
    kernels = (matern(table.even_places, length) for length in VALUE_LENGTHS)
    value_roots = [kernel_root(centring @ kernel @ centring.T) for kernel in kernels]
    chances = np.ones((len(value_roots), len(lag_roots)))
    return product_kernels(likelihood, value_roots, lag_roots, chances / chances.sum(), rng)


def shapes(
    table: Table, likelihood: Marginal, unit: float, sweeps: int, rng: np.random.Generator
) -> Posterior:
    """A sum of simple shapes, as in `dlnm-shapes`. The draws are of `CHAINS` chains in turn.

    Its evidence has no closed form, so that of a single term stands in. `unit` is the standard
    error of an intercept.
    """
    axes = axes_of(table)
    model = model_with(likelihood.gram, likelihood.score, [axes], 2 * unit * SCALES, _SLOTS, 1e-6)
    mean, draws, _ = sample(model, CHAINS, _BURN * sweeps, DRAWS // CHAINS * sweeps, rng)
    return Posterior(one_term_evidence(likelihood, *axes), mean, draws)

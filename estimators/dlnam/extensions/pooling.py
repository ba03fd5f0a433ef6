"""Estimating the hierarchical DLNAM's pooling variances, by its linearised evidence."""

from itertools import product

import numpy as np

from dgps import Family
from dgps.families import Array
from estimators.dlnam.extensions.layers import DeviationLayers, Layers
from estimators.dlnam.extensions.model import Hierarchical
from estimators.dlnam.extensions.posterior import Posterior

_ROUNDS, _CLOSE = 30, 0.03
_NEWTON_STEPS, _NEAR = 6, 0.05
_BORROWED_DF = 30
_BOUNDS = (1e-14, 1e3)


def settle(layers: Layers) -> None:
    """Solve for every part's covariates, given its networks."""
    for solver, rest in zip(layers.model.linear, layers.rests, strict=True):
        solver.settle(rest)


def dispersions(layers: Layers) -> Array:
    """Each group's Pearson dispersion, with `_BORROWED_DF` degrees of freedom from them all."""
    linear = layers.model.linear
    if linear[0].family in (Family.POISSON, Family.BERNOULLI):
        return np.ones(len(linear))
    own = np.array(
        [solver.dispersion(rest) for solver, rest in zip(linear, layers.rests, strict=True)]
    )
    df = np.array([max(len(solver.outcome) - solver.df, 1e-9) for solver in linear])
    return (df * own + _BORROWED_DF * (df @ own) / df.sum()) / (df + _BORROWED_DF)


def estimate_variances(posterior: Posterior, index: np.ndarray, variances: Array) -> Array:
    """MacKay's fixed point: a variance is its coefficients' sum of squares over their df.

    `index` says which of a group's coefficients share a variance. The sums are over the groups,
    and are averaged over the members. The posterior is left solved for the result.

    A standard deviation has a prior density in proportion to itself, which adds the variance to
    the sum of squares. That keeps it from zero, where intervals would allow for no deviation.
    """
    for _ in range(_ROUNDS):
        normals = posterior.normals
        squares = np.mean([np.sum(own.means**2, axis=0) for own in normals], axis=0)
        df = np.mean([np.sum(1 - own.own_variances / variances, axis=0) for own in normals], axis=0)
        squares = np.bincount(index, squares) + np.bincount(index, variances) / np.bincount(index)
        found = (squares / np.bincount(index, df).clip(min=1e-9)).clip(*_BOUNDS)[index]
        change, variances = np.abs(np.log(found / variances)).max(), found
        posterior.solve(variances)
        if change < _CLOSE:
            break
    return variances


def _predictors(layers: Layers) -> list[Array]:
    return [rest + own.values for rest, own in zip(layers.rests, layers.model.linear, strict=True)]


def _advance(layers: DeviationLayers, posterior: Posterior) -> bool:
    """Move to the posterior mean. Says whether that is near enough for the expansion to hold."""
    model, before = layers.model, _predictors(layers)
    for part, (member, normal) in product(range(len(before)), enumerate(posterior.normals)):
        layers.advance(part, member, normal.step, normal.means[part])
    settle(layers)
    family = model.problems[0].family
    for old, new, weight in zip(before, _predictors(layers), model.weights, strict=True):
        weights, squares = family.weights(family.mean(new)), (new - old) ** 2
        # The change, and the share of the dispersion that it accounts for.
        if (
            np.average(squares, weights=weights) > _NEAR**2
            or weight * np.mean(weights * squares) > _NEAR
        ):
            return False
    return True


def pool(model: Hierarchical, steps: int = _NEWTON_STEPS) -> Posterior:
    """Estimate the dispersions and the pooling variances, and find the posterior mean.

    That takes up to so many Newton `steps` from the trained networks, which are left as they are.
    """
    layers = DeviationLayers(model)
    model.pool_intercepts()
    settle(layers)
    for _ in range(steps):
        model.weights = 1 / dispersions(layers)
        posterior = Posterior(layers, model.weights, has_intercept=True)
        variances = estimate_variances(posterior, layers.variance_index, layers.own_variances())
        layers.set_variances(variances)
        if steps == 1 or _advance(layers, posterior):
            break
    return posterior

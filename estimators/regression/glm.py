"""A generalised linear model with a canonical link and an optional quadratic penalty."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from dgps import Dataset, Family
from dgps.families import Array
from estimators.regression.strata import Strata, strata_of


class RankDeficient(ValueError):
    pass


@dataclass(frozen=True, eq=False)
class GLMFit:
    coefficients: Array
    predictor: Array
    """With the offset."""
    deviance: float
    """With the penalty."""


def weighted_gram(design: Array, weights: Array, strata: Strata | None = None) -> Array:
    """X' W X, in blocks of rows that stay in the cache; with `strata`, of X within them.

    They leave nothing of the intercept, the first column, so a 1 there holds it at zero.
    """
    gram, roots = np.zeros((design.shape[1],) * 2), np.sqrt(weights)[:, None]
    for rows, block in row_blocks(design, weights, strata, 1024):
        block = block * roots[rows]
        gram += block.T @ block
    if strata:
        gram[0], gram[:, 0], gram[0, 0] = 0, 0, 1
    return gram


def row_blocks(
    design: Array, weights: Array, strata: Strata | None, size: int
) -> Iterator[tuple[slice, Array]]:
    """The design, `size` rows at a time, less its weighted means in any `strata`."""
    means = strata.means(design, weights) if strata else design[:0]
    for start in range(0, len(design), size):
        rows = slice(start, start + size)
        yield rows, design[rows] - means[strata.codes[rows]] if strata else design[rows]


def predictor(design: Array, coefficients: Array, data: Dataset) -> Array:
    """With the offset, and with the best intercept for each of any strata."""
    eta, strata = design @ coefficients + data.offsets, strata_of(data)
    return strata.completed(eta) if strata else eta


def working_products(design: Array, data: Dataset, start: Array) -> Array:
    """X' W z, for the working response z at the predictor `start`."""
    mean, strata = data.family.mean(start), strata_of(data)
    weights = data.family.variance(mean)
    weighted = weights * (start - data.offsets) + data.outcome - mean
    return (strata.net(weighted, weights) if strata else weighted) @ design


def residual_df(data: Dataset, coefficients: Any) -> Any:
    """The rows, less the `coefficients` and the intercepts of any strata but the first."""
    strata = strata_of(data)
    return data.n - coefficients - (strata.count - 1 if strata else 0)


def factorise(matrix: Array) -> tuple[Array, bool]:
    """A Cholesky factor. A column within 1e-6 of the span of those before it is an error."""
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed or (factor.diagonal() ** 2 <= 1e-12 * matrix.diagonal()).any():
        raise RankDeficient("the model's columns are collinear, or there are too few rows for them")
    return factor, True


def solve(factor: tuple[Array, bool], right: Array) -> Array:
    return linalg.lapack.dpotrs(factor[0], right, lower=True)[0]


def starting_predictor(data: Dataset) -> Array:
    y, family = data.outcome, data.family
    return family.link(
        y + 0.1 if family.counts else y if family is Family.GAUSSIAN else y / 2 + 0.25
    )


def fit_glm(
    design: Array,
    data: Dataset,
    start: Array,
    penalty: Array | None = None,
    tolerance: float = 1e-13,
    gram: Array | None = None,
) -> GLMFit:
    """Minimise deviance + b' penalty b, from a guess at the predictor.

    Newton's method, keeping each Hessian for as long as it converges quickly: forming one costs
    p times more than a step. It stops when the expected gain is `tolerance` of the deviance.
    `gram` is X' W X at `start`, if that is known.
    """
    family, y, strata = data.family, data.outcome, strata_of(data)
    ridge = np.zeros((design.shape[1],) * 2) if penalty is None else penalty
    saturated = family.saturated(y)

    def evaluate(coefficients: Array) -> GLMFit:
        eta = predictor(design, coefficients, data)
        with np.errstate(over="ignore", invalid="ignore"):
            deviance = 2 * np.sum(saturated - y * eta + family.cumulant(eta))
        return GLMFit(coefficients, eta, float(deviance + coefficients @ ridge @ coefficients))

    if gram is None:
        gram = weighted_gram(design, family.variance(family.mean(start)), strata)
    factor = factorise(gram + ridge)
    fit = evaluate(solve(factor, working_products(design, data, start)))
    previous = np.inf
    for _ in range(200):
        mean = family.mean(fit.predictor)
        score = (y - mean) @ design - ridge @ fit.coefficients
        step = solve(factor, score)
        if score @ step > 0.05 * previous:
            factor = factorise(weighted_gram(design, family.variance(mean), strata) + ridge)
            step = solve(factor, score)
        previous = float(score @ step)
        if previous <= tolerance * (abs(fit.deviance) + 0.1):
            return evaluate(fit.coefficients + step)
        for _ in range(30):
            trial = evaluate(fit.coefficients + step)
            if trial.deviance <= fit.deviance + 1e-9 * abs(fit.deviance):
                fit = trial
                break
            step /= 2
    warnings.warn("the GLM fit did not converge", stacklevel=1)
    return fit


def log_likelihood(data: Dataset, deviance: Array) -> Array:
    """Poisson for all counts; Gaussian at the maximum-likelihood variance."""
    y = data.outcome
    if data.family is Family.GAUSSIAN:
        return -data.n / 2 * (np.log(2 * np.pi * deviance / data.n) + 1)
    values, counts = np.unique(y, return_counts=True)
    constant = data.family.saturated(values) - special.gammaln(values + 1)
    return counts @ constant - deviance / 2


def dispersion(data: Dataset, eta: Array, coefficients: float) -> float:
    """Pearson's, over the residual degrees of freedom; 1 for a Bernoulli outcome."""
    if data.family is Family.BERNOULLI:
        return 1.0
    return data.family.pearson(data.outcome, data.family.mean(eta)) / residual_df(
        data, coefficients
    )


def expansion_error(family: Family, about: Array, at: Array, dispersion: float) -> float:
    """By how many standard errors, at most, a quadratic likelihood misplaces an estimate.

    It is expanded `about` one predictor, and the estimate is `at` another.
    """
    old, new = family.mean(about), family.mean(at)
    missed = new - old - family.weights(old) * (at - about)
    return float(np.sqrt(np.sum(missed**2 / family.weights((old + new) / 2)) / dispersion))

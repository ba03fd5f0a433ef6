"""A generalised linear model with a canonical link and an optional quadratic penalty."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from dgps import Dataset, Family
from dgps.families import Array


class RankDeficient(ValueError):
    pass


@dataclass(frozen=True, eq=False)
class GLMFit:
    coefficients: Array
    predictor: Array
    """With the offset."""
    deviance: float
    """With the penalty."""


def weighted_gram(design: Array, weights: Array) -> Array:
    """X' W X, in blocks of rows that stay in the cache."""
    gram, roots = np.zeros((design.shape[1],) * 2), np.sqrt(weights)[:, None]
    for start in range(0, len(design), 1024):
        block = design[start : start + 1024] * roots[start : start + 1024]
        gram += block.T @ block
    return gram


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
    family, y, offset = data.family, data.outcome, data.offsets
    ridge = np.zeros((design.shape[1],) * 2) if penalty is None else penalty
    saturated = family.saturated(y)

    def evaluate(coefficients: Array) -> GLMFit:
        eta = design @ coefficients + offset
        with np.errstate(over="ignore", invalid="ignore"):
            deviance = 2 * np.sum(saturated - y * eta + family.cumulant(eta))
        return GLMFit(coefficients, eta, float(deviance + coefficients @ ridge @ coefficients))

    mean = family.mean(start)
    weights = family.variance(mean)
    factor = factorise((weighted_gram(design, weights) if gram is None else gram) + ridge)
    fit = evaluate(solve(factor, (weights * (start - offset) + y - mean) @ design))
    previous = np.inf
    for _ in range(200):
        mean = family.mean(fit.predictor)
        score = (y - mean) @ design - ridge @ fit.coefficients
        step = solve(factor, score)
        if score @ step > 0.05 * previous:
            factor = factorise(weighted_gram(design, family.variance(mean)) + ridge)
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


def dispersion(data: Dataset, predictor: Array, coefficients: float) -> float:
    """Pearson's, over the residual degrees of freedom; 1 for a Bernoulli outcome."""
    if data.family is Family.BERNOULLI:
        return 1.0
    return data.family.pearson(data.outcome, data.family.mean(predictor)) / (data.n - coefficients)

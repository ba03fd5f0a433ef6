"""Fitting many GLMs whose columns are combinations of the same ones.

Each model has the `fixed` columns, and `pool @ combination` for a combination of its own. Their
fits are alike, so one set of working weights serves as every model's Hessian. The Gram matrix is
then formed once, the fixed columns are eliminated once, and a step of all the models together is
one pass over the rows. `glm.fit_glm` is the definition, and takes over where this converges slowly.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from dgps import Dataset
from dgps.families import Array
from estimators.regression import glm
from estimators.regression.strata import strata_of

TOLERANCE = 1e-9
"""A fit ends when a step would gain less than this share of its deviance."""
_ROWS = 512
_SLOW = 0.4
"""A step that leaves more than this share of the expected gain is too slow."""


class Hessians:
    """The models' normal equations at one set of weights. Coefficients are on [fixed, pool]."""

    def __init__(self, gram: Array, fixed: int, combinations: Sequence[Array]) -> None:
        self.fixed, self.combinations = fixed, combinations
        self.factor = glm.factorise(gram[:fixed, :fixed])
        self.regression = glm.solve(self.factor, gram[:fixed, fixed:])
        net = gram[fixed:, fixed:] - gram[fixed:, :fixed] @ self.regression
        self.factors: dict[int, tuple[Array, bool]] = {}
        for index, own in enumerate(combinations):
            factor, failed = linalg.lapack.dpotrf(own.T @ net @ own, lower=True)
            sizes = np.einsum("pk,pk->k", gram[fixed:, fixed:] @ own, own)
            if not failed and (factor.diagonal() ** 2 > 1e-9 * sizes).all():
                self.factors[index] = factor, True

    def steps(self, models: np.ndarray, scores: Array) -> Array:
        """Newton's steps of these models, from their scores; both (models, columns)."""
        steps, fixed = np.empty_like(scores), self.fixed
        net = scores[:, fixed:] - scores[:, :fixed] @ self.regression
        for step, model, score in zip(steps, models, net, strict=True):
            own = self.combinations[model]
            step[fixed:] = own @ glm.solve(self.factors[model], score @ own)
        steps[:, :fixed] = glm.solve(self.factor, scores[:, :fixed].T).T
        steps[:, :fixed] -= steps[:, fixed:] @ self.regression.T
        return steps


def _evaluate(design: Array, data: Dataset, coefficients: Array) -> tuple[Array, Array, Array]:
    """Each model's score (models, columns), deviance and Pearson statistic."""
    family, offsets, scores = data.family, data.offsets, np.zeros_like(coefficients)
    misfit, pearson = np.zeros((2, len(coefficients)))
    # A stratum's rows may be anywhere, so with strata all rows are one block.
    size = data.n if (strata := strata_of(data)) else _ROWS
    with np.errstate(all="ignore"):
        for start in range(0, data.n, size):
            block, y = design[start : start + size], data.outcome[start : start + size]
            eta = coefficients @ block.T
            eta += offsets[start : start + size]
            eta = strata.completed(eta) if strata else eta
            mean = family.mean(eta)
            misfit += (mean if family.counts else family.cumulant(eta)).sum(axis=1) - eta @ y
            left = y - mean
            scores += left @ block
            pearson += np.einsum("mn,mn->m", left, left / family.variance(mean))
    return scores, misfit, pearson


def as_guess(predictor: Array, data: Dataset, otherwise: Array) -> Array:
    """A fitted predictor as a guess for like models, unless that fit has run off."""
    return predictor if np.ptp(predictor - data.offsets) < 15 else otherwise


def fit_together(
    design: Array, fixed: int, combinations: Sequence[Array], data: Dataset, start: Array
) -> tuple[Array, Array]:
    """Each model's deviance and Pearson statistic, (models, 2); NaN if its columns are collinear.

    `design` is [fixed columns, pool], and `start` a guess at the predictor, with the offset. Also
    returns the middle model's predictor, as a guess for like models.
    """
    family, found = data.family, np.full((len(combinations), 2), np.nan)
    mean, saturated = family.mean(start), family.saturated(data.outcome).sum()
    weights, middle = family.variance(mean), len(combinations) // 2
    try:
        hessians = Hessians(
            glm.weighted_gram(design, weights, strata_of(data)), fixed, combinations
        )
    except glm.RankDeficient:
        return found, start
    active = np.array(list(hessians.factors), dtype=np.intp)
    right = glm.working_products(design, data, start)
    coefficients = (
        hessians.steps(active, np.tile(right, (len(active), 1))) if len(active) else right
    )
    previous, guess = np.full(len(active), np.inf), start
    while len(active):
        scores, misfit, pearson = _evaluate(design, data, coefficients)
        deviance, steps = 2 * (saturated + misfit), hessians.steps(active, scores)
        with np.errstate(all="ignore"):
            gain = np.sum(scores * steps, axis=1)
            done = (gain <= TOLERANCE * (np.abs(deviance) + 0.1)) & np.isfinite(deviance + pearson)
            going = ~done & (gain < _SLOW * previous)
            found[active[done]] = np.c_[deviance - gain, pearson][done]
        if middle in active[done]:
            guess = glm.predictor(design, coefficients[active == middle][0], data)
        active, previous = active[going], gain[going]
        coefficients = coefficients[going] + steps[going]

    for model in np.flatnonzero(np.isnan(found[:, 0])).tolist():
        own = np.hstack([design[:, :fixed], design[:, fixed:] @ combinations[model]])
        try:
            fit = glm.fit_glm(own, data, start, tolerance=TOLERANCE)
        except glm.RankDeficient:
            continue
        found[model] = fit.deviance, family.pearson(data.outcome, family.mean(fit.predictor))
        guess = fit.predictor if model == middle else guess
    return found, as_guess(guess, data, start)

"""A fast form of `GLM`, for many models whose surfaces combine the same columns.

Model m has X = `pool` @ `combinations[m]`. Their fits are alike, so one set of working weights
serves for all their Hessians. The covariates are then eliminated once, and a step of all the models
is one pass over the rows. `GLM` takes over where this converges slowly.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from dgps import Dataset
from dgps.families import Array
from estimators.regression import glm
from estimators.regression.columns import Columns
from estimators.regression.profile import Profile, row_blocks
from estimators.regression.working import Working

TOLERANCE = 1e-9
"""A fit ends when a step would gain less than this share of its deviance."""
_SLOW = 0.4
"""A step that leaves more than this share of the expected gain is too slow."""


class _Hessians:
    """The normal equations of each model of full rank. Coefficients are on [Z, pool]."""

    def __init__(self, profile: Profile, combinations: Sequence[Array]) -> None:
        self.profile, self.combinations = profile, combinations
        self.factors: dict[int, Array] = {}
        for model, combination in enumerate(combinations):
            information = combination.T @ profile.information @ combination
            factor, failed = linalg.lapack.dpotrf(information, lower=True)
            sums_of_squares = np.einsum("pk,pk->k", profile.unadjusted @ combination, combination)
            if not failed and (factor.diagonal() ** 2 > 1e-9 * sums_of_squares).all():
                self.factors[model] = factor

    def steps(self, models: np.ndarray, scores: Array) -> Array:
        """Newton's steps of these models, from their scores; both (models, columns)."""
        regression = self.profile.regression
        steps, fixed = np.empty_like(scores), len(regression)
        adjusted = scores[:, fixed:] - scores[:, :fixed] @ regression
        for step, model, score in zip(steps, models, adjusted, strict=True):
            combination = self.combinations[model]
            solution = linalg.lapack.dpotrs(self.factors[model], score @ combination, lower=True)[0]
            step[fixed:] = combination @ solution
        steps[:, :fixed] = self.profile.covariates.solve(scores[:, :fixed].T).T
        steps[:, :fixed] -= steps[:, fixed:] @ regression.T
        return steps


def _evaluate(
    data: Dataset, covariates: Columns, pool: Array, coefficients: Array
) -> tuple[Array, Array, Array]:
    """Each model's score (models, columns), total loss, and Pearson statistic."""
    family, scores = data.family, np.zeros_like(coefficients)
    gamma, beta = np.hsplit(coefficients, [covariates.width])
    misfit, pearson = np.zeros((2, len(beta)))
    with np.errstate(all="ignore"):
        # With serial noise, gamma is as long as the rows, so each block would cost as much as all.
        for rows in row_blocks(data.n, data.n if covariates.noise else 512):
            y, z, x = data.outcome[rows], covariates.quickest[rows], pool[rows]
            eta = beta @ x.T
            eta += gamma if covariates.width == 1 else gamma @ z.T
            if data.offset is not None:
                eta += data.offset[rows]
            mean = family.mean(eta)
            if family.counts and family.canonical:
                misfit += mean.sum(axis=1) - eta @ y
            else:
                misfit += family.loss(y, eta).sum(axis=1)
            residuals = family.score(y, mean)
            scores[:, : covariates.width] += residuals @ z
            scores[:, covariates.width :] += residuals @ x
            variances = family.variance(mean) if family.canonical else family.weights(mean)
            pearson += np.einsum("mn,mn->m", residuals, residuals / variances)
        if covariates.noise:
            scores[:, : covariates.width] -= covariates.noise_gradient(gamma)
            penalty = covariates.noise_penalty(gamma)
            misfit, pearson = misfit + penalty / 2, pearson + penalty
    return scores, misfit, pearson


def as_guess(predictor: Array, data: Dataset, otherwise: Array) -> Array:
    """A fitted predictor as a guess for like models, unless that fit has run off to infinity."""
    return predictor if np.ptp(predictor - data.offsets) < 15 else otherwise


def fit_together(
    data: Dataset, covariates: Columns, pool: Array, combinations: Sequence[Array], start: Array
) -> tuple[Array, Array]:
    """Each model's deviance and Pearson statistic, (models, 2); NaN if its columns are collinear.

    `start` is a guess at the predictor, with the offset. Also returns the middle model's
    predictor, as a guess for like models.
    """
    family, statistics = data.family, np.full((len(combinations), 2), np.nan)
    working, middle = Working.at(family, data.outcome, start), len(combinations) // 2
    try:
        hessians = _Hessians(glm.profile_or_refuse(pool, covariates, working.weights), combinations)
    except glm.RankDeficient:
        return statistics, start
    active = np.array(list(hessians.factors), dtype=np.intp)
    response = working.weighted_response(start - data.offsets)
    right = np.r_[covariates.transposed @ response, response @ pool]
    coefficients = hessians.steps(active, np.tile(right, (len(active), 1)))
    previous, guess = np.full(len(active), np.inf), start
    saturated = family.saturated(data.outcome).sum()
    while len(active):
        scores, misfit, pearson = _evaluate(data, covariates, pool, coefficients)
        with np.errstate(all="ignore"):
            deviance, steps = 2 * (saturated + misfit), hessians.steps(active, scores)
            gain = np.sum(scores * steps, axis=1)
            done = (gain <= TOLERANCE * (np.abs(deviance) + 0.1)) & np.isfinite(deviance + pearson)
            continuing = ~done & (gain < _SLOW * previous)
            statistics[active[done]] = np.c_[deviance - gain, pearson][done]
        if middle in active[done]:
            gamma, beta = np.split(coefficients[active == middle][0], [covariates.width])
            guess = data.offsets + covariates.quickest @ gamma + pool @ beta
        active, previous = active[continuing], gain[continuing]
        coefficients = coefficients[continuing] + steps[continuing]

    for model in np.flatnonzero(np.isnan(statistics[:, 0])).tolist():
        try:
            fit = glm.GLM(data, covariates, pool @ combinations[model], start=start, tolerance=1e-5)
        except (glm.RankDeficient, FloatingPointError):
            continue
        pearson = family.pearson(data.outcome, fit.mean) + covariates.noise_penalty(fit.gamma)
        statistics[model] = fit.deviance, pearson
        guess = fit.predictor if model == middle else guess
    return statistics, as_guess(guess, data, start)

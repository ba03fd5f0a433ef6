"""Smoothing parameters by restricted maximum likelihood (Wood 2011), for diagonal penalties.

With S = sum of exp(rho[j]) S[j], H = X' W X + S, and D the penalised deviance at its minimum,

    V(rho) = (n - M) / 2 log D + (log |H| - log |S|+) / 2,

where M is the dimension of the null space of S, and the scale has been profiled out. For a
Bernoulli outcome the scale is known, and the first term is D / 2.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dgps import Dataset, Family
from dgps.families import Array
from estimators.regression import glm
from estimators.regression.strata import strata_of

_MAX_STEP = 5.0
_ROWS = 512


@dataclass(frozen=True, eq=False)
class Point:
    rho: Array
    penalty: Array
    fit: glm.GLMFit
    gram: Array
    """X' W X."""
    root: Array
    """The inverse of H's lower Cholesky factor."""
    inverse: Array
    score: float


class Criterion:
    def __init__(self, design: Array, data: Dataset, penalties: Array) -> None:
        self.design, self.data, self.penalties = design, data, penalties
        self.penalised = penalties.any(axis=0)
        self.residual_df = glm.residual_df(data, np.count_nonzero(~self.penalised))
        self.strata = strata_of(data)
        self.known_scale = data.family is Family.BERNOULLI

    def at(self, rho: Array, start: Array, gram: Array | None = None) -> Point:
        family, penalty = self.data.family, np.exp(rho) @ self.penalties
        fit = glm.fit_glm(self.design, self.data, start, np.diag(penalty), gram=gram)
        gram = glm.weighted_gram(
            self.design, family.variance(family.mean(fit.predictor)), self.strata
        )
        factor = glm.factorise(gram + np.diag(penalty))[0]
        root = linalg.lapack.dtrtri(factor, lower=True)[0]
        score = (
            fit.deviance / 2 if self.known_scale else self.residual_df / 2 * np.log(fit.deviance)
        )
        score += np.log(factor.diagonal()).sum() - np.log(penalty[self.penalised]).sum() / 2
        return Point(rho, penalty, fit, gram, root, root.T @ root, float(score))

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """The exact gradient, and the Hessian without the small terms from W's movement."""
        family, inverse, beta = self.data.family, point.inverse, point.fit.coefficients
        each = np.exp(point.rho)[:, None] * self.penalties
        pulls = each * beta
        moves = -pulls @ inverse
        d1 = pulls @ beta
        d2 = np.diag(d1) + 2 * moves @ pulls.T
        if not self.known_scale:
            deviance = point.fit.deviance
            d2 = self.residual_df * (d2 / deviance - np.outer(d1, d1) / deviance**2)
            d1 = self.residual_df * d1 / deviance

        mean = family.mean(point.fit.predictor)
        slopes, drift = family.variance(mean) * family.variance_slope(mean), np.zeros(len(beta))
        blocks = glm.row_blocks(self.design, family.variance(mean), self.strata, _ROWS)
        for rows, block in blocks if slopes.any() else ():
            white = linalg.blas.dtrmm(1.0, point.root, block.T, lower=True)
            drift += (np.einsum("pn,pn->n", white, white) * slopes[rows]) @ block
        shares = each[:, self.penalised] / point.penalty[self.penalised]
        traces = each @ inverse.diagonal() - shares.sum(axis=1)
        gradient = d1 + traces + moves @ drift
        hessian = d2 + np.diag(traces) - each @ inverse**2 @ each.T + shares @ shares.T
        return gradient / 2, hessian / 2


def _starting_rho(design: Array, data: Dataset, penalties: Array) -> Array:
    """Where each penalty is as large as the data's information on the coefficients it covers."""
    weights = data.family.variance(data.family.mean(glm.starting_predictor(data)))
    information = np.einsum("n,np,np->p", weights, design, design)
    return np.log([np.median(information[p > 0]) / p[p > 0].mean() for p in penalties])


def minimise_reml(design: Array, data: Dataset, penalties: Array) -> Point:
    """Newton's method in rho. `penalties` is (smoothing parameters, columns)."""
    criterion = Criterion(design, data, penalties)
    point = criterion.at(_starting_rho(design, data, penalties), glm.starting_predictor(data))
    for _ in range(200):
        gradient, hessian = criterion.derivatives(point)
        # A parameter on its way to infinity has a gradient that fades, and is then left alone.
        moving = np.abs(gradient) > 1e-4
        if not moving.any():
            return point
        moving |= np.abs(hessian.diagonal()) > 1e-2
        sizes, axes = np.linalg.eigh(hessian[np.ix_(moving, moving)])
        step = np.zeros_like(gradient)
        step[moving] = -axes @ (axes.T @ gradient[moving] / np.maximum(np.abs(sizes), 1e-7))
        step *= min(1.0, _MAX_STEP / np.abs(step).max())
        for _ in range(20):
            trial = criterion.at(point.rho + step, point.fit.predictor, point.gram)
            if trial.score <= point.score + 1e-8:
                break
            step /= 2
        else:
            return point
        point = trial
    warnings.warn("REML did not converge in 200 steps", stacklevel=1)
    return point

"""Smoothing parameters by restricted maximum likelihood (Wood 2011).

With S = sum of exp(rho[j]) S[j], H = X' W X + S, and D the penalised deviance at its minimum,

    V(rho) = (n - M) / 2 log D + (log |H| - log |S|+) / 2,

where M is the dimension of the null space of S, and the scale has been profiled out. For a
Bernoulli outcome the scale is known, and the first term is D / 2.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dgps import Dataset, Family
from dgps.families import Array
from estimators.regression import glm
from estimators.regression.strata import strata_of

_MAX_STEP = 5.0
_ROWS = 512


class Penalty(NamedTuple):
    """S[j], which is `block` on the columns `span`. Where their sum is not 0, it has full rank."""

    span: slice
    block: Array


@dataclass(frozen=True, eq=False)
class Point:
    rho: Array
    penalty: Array
    pseudoinverse: Array
    """Of the `penalty` S."""
    fit: glm.GLMFit
    gram: Array
    """X' W X."""
    root: Array
    """The inverse of H's lower Cholesky factor."""
    inverse: Array
    score: float


class Criterion:
    def __init__(self, design: Array, data: Dataset, penalties: Sequence[Penalty]) -> None:
        self.design, self.data, self.penalties = design, data, penalties
        self.penalised = self._total(np.zeros(len(penalties))).diagonal() > 0
        self.residual_df = glm.residual_df(data, np.count_nonzero(~self.penalised))
        self.strata = strata_of(data)
        self.known_scale = data.family is Family.BERNOULLI

    def _total(self, rho: Array) -> Array:
        found = np.zeros((self.design.shape[1],) * 2)
        for size, (span, block) in zip(np.exp(rho), self.penalties, strict=True):
            found[span, span] += size * block
        return found

    def _inverted(self, penalty: Array) -> tuple[Array, float]:
        """The pseudoinverse of S, and log |S|+. Each term's block is inverted by itself."""
        found, size = np.zeros_like(penalty), 0.0
        for start, stop in {(span.start, span.stop) for span, _ in self.penalties}:
            own = start + np.flatnonzero(self.penalised[start:stop])
            factor = np.linalg.cholesky(penalty[np.ix_(own, own)])
            found[np.ix_(own, own)] = linalg.cho_solve((factor, True), np.eye(len(own)))
            size += 2 * np.log(factor.diagonal()).sum()
        return found, size

    def at(self, rho: Array, start: Array, gram: Array | None = None) -> Point:
        family, penalty = self.data.family, self._total(rho)
        fit = glm.fit_glm(self.design, self.data, start, penalty, gram=gram)
        weights = family.variance(family.mean(fit.predictor))
        gram = glm.weighted_gram(self.design, weights, self.strata)
        factor = glm.factorise(gram + penalty)[0]
        root = linalg.lapack.dtrtri(factor, lower=True)[0]
        score = (
            fit.deviance / 2 if self.known_scale else self.residual_df / 2 * np.log(fit.deviance)
        )
        pseudoinverse, size = self._inverted(penalty)
        score += np.log(factor.diagonal()).sum() - size / 2
        return Point(rho, penalty, pseudoinverse, fit, gram, root, root.T @ root, float(score))

    def _traces(self, matrix: Array, rho: Array) -> tuple[Array, Array]:
        """With M[j] = `matrix` exp(rho[j]) S[j]: the trace of each M[j], and of each M[j] M[k]."""
        each = [
            (span, size * matrix[:, span] @ block)
            for size, (span, block) in zip(np.exp(rho), self.penalties, strict=True)
        ]
        pairs = [[np.sum(a[second] * b[first].T) for second, b in each] for first, a in each]
        return np.array([own[span].trace() for span, own in each]), np.array(pairs)

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """The exact gradient, and the Hessian without the small terms from W's movement."""
        family, inverse, beta = self.data.family, point.inverse, point.fit.coefficients
        pulls = np.zeros((len(self.penalties), len(beta)))
        for pull, size, (span, block) in zip(pulls, np.exp(point.rho), self.penalties, strict=True):
            pull[span] = size * block @ beta[span]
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
        (single, pairs), (prior, prior_pairs) = (
            self._traces(matrix, point.rho) for matrix in (inverse, point.pseudoinverse)
        )
        gradient = d1 + single - prior + moves @ drift
        hessian = d2 + np.diag(single - prior) - pairs + prior_pairs
        return gradient / 2, hessian / 2


def _starting_rho(design: Array, data: Dataset, penalties: Sequence[Penalty]) -> Array:
    """Where each penalty is as large as the data's information on the coefficients it covers."""
    weights = data.family.variance(data.family.mean(glm.starting_predictor(data)))
    information = np.einsum("n,np,np->p", weights, design, design)
    each = [(information[span], block.diagonal()) for span, block in penalties]
    return np.log([np.median(own[p > 0]) / p[p > 0].mean() for own, p in each])


def minimise_reml(design: Array, data: Dataset, penalties: Sequence[Penalty]) -> Point:
    """Newton's method in rho."""
    criterion, start = Criterion(design, data, penalties), _starting_rho(design, data, penalties)
    point = criterion.at(start, glm.starting_predictor(data))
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
            # Penalties of very different sizes can be too much for a factorisation.
            with suppress(np.linalg.LinAlgError, glm.RankDeficient):
                trial = criterion.at(point.rho + step, point.fit.predictor, point.gram)
                if trial.score <= point.score + 1e-8:
                    break
            step /= 2
        else:
            return point
        point = trial
    warnings.warn("REML did not converge in 200 steps", stacklevel=1)
    return point

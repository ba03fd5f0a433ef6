"""Smoothing parameters by restricted maximum likelihood (Wood 2011).

With S = sum of exp(rho[j]) S[j], H = X' W X + S, and D the penalised deviance at its minimum,

    V(rho) = (n - M) / 2 log D + (log |H| - log |S|+) / 2,

where M is the dimension of the null space of S, and the scale has been profiled out. Where the
scale is known, the first term is D / 2. X has all the columns. Strata are conditioned on, so their
own block is left out of log |H|.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dgps import Dataset
from dgps.families import Array
from estimators.interface.soundness import budget, warn_unconverged
from estimators.regression.columns import Columns
from estimators.regression.dispersion import is_known
from estimators.regression.glm import GLM, Information, RankDeficient
from estimators.regression.profile import row_blocks
from estimators.regression.working import Working, starting_predictor

_MAX_STEP, _MOST_STEPS = 5.0, 200
_FAILURES = (np.linalg.LinAlgError, RankDeficient, FloatingPointError)
"""Penalties of very different sizes can be too much for a factorisation."""


class Penalty(NamedTuple):
    """S[j], which is `block` on the columns `span`. Where their sum is not 0, it has full rank."""

    span: slice
    block: Array


@dataclass(frozen=True, eq=False)
class Point:
    """V as `score` at the log smoothing parameters `rho`, with the `pseudoinverse` of S.

    `beta`, its `information` and the penalised `deviance` are those of the `fit`. Unless `exact`,
    they are from the likelihood's expansion about that fit, which has other smoothing parameters.
    """

    rho: Array
    fit: GLM
    exact: bool
    beta: Array
    information: Information
    deviance: float
    pseudoinverse: Array
    score: float


class Criterion:
    """V(rho) and its derivatives, for the columns `surface` beside those of an `adjustment`."""

    def __init__(
        self, data: Dataset, adjustment: Columns, surface: Array, penalties: Sequence[Penalty]
    ) -> None:
        self.data, self.adjustment = data, adjustment
        self.surface, self.penalties = surface, penalties
        self.penalised = self._total(np.zeros(len(penalties))).diagonal() > 0
        self.residual_df = self.data.n - self.adjustment.fixed - np.count_nonzero(~self.penalised)
        self.known_scale = is_known(self.data.family)
        strata = self.data.strata
        conditional = strata and not self.adjustment.noise and self.data.family.canonical
        self.strata = (
            np.unique(strata.codes, return_inverse=True)[1] if strata and conditional else None
        )

    def _total(self, rho: Array) -> Array:
        total = np.zeros((self.surface.shape[1],) * 2)
        for smoothing, (span, block) in zip(np.exp(rho), self.penalties, strict=True):
            total[span, span] += smoothing * block
        return total

    def _inverted(self, penalty: Array) -> tuple[Array, float]:
        """The pseudoinverse of S, and log |S|+. Each term's block is inverted by itself."""
        pseudoinverse, log_determinant = np.zeros_like(penalty), 0.0
        for start, stop in {(span.start, span.stop) for span, _ in self.penalties}:
            columns = start + np.flatnonzero(self.penalised[start:stop])
            factor = np.linalg.cholesky(penalty[block := np.ix_(columns, columns)])
            pseudoinverse[block] = linalg.cho_solve((factor, True), np.eye(len(columns)))
            log_determinant += 2 * np.log(factor.diagonal()).sum()
        return pseudoinverse, log_determinant

    def at(self, rho: Array, start: Array | GLM | None = None, tolerance: float = 3e-8) -> Point:
        fit = GLM(self.data, self.adjustment, self.surface, self._total(rho), start, tolerance)
        return self._point(rho, fit, True, fit.beta, fit.information, fit.deviance)

    def approximately_at(self, rho: Array, about: GLM) -> Point:
        """With the weights W held at those of a fit, which needs no pass over the rows."""
        profile = about.information.profile
        information = Information(profile, self._total(rho))
        score = (profile.information + about.penalty) @ about.beta
        beta = information.root.T @ (information.root @ score)
        deviance = max(about.deviance + score @ (about.beta - beta), 1e-6 * about.deviance)
        return self._point(rho, about, False, beta, information, deviance)

    def _point(
        self, rho: Array, fit: GLM, exact: bool, beta: Array, h: Information, deviance: float
    ) -> Point:
        misfit, log_h = deviance, h.log_determinant
        if not self.known_scale:
            misfit = self.residual_df * np.log(deviance)
        if self.strata is not None:
            log_h -= np.log(np.bincount(self.strata, fit.family.weights(fit.mean))).sum()
        pseudoinverse, log_s = self._inverted(self._total(rho))
        score = float(misfit + log_h - log_s) / 2
        return Point(rho, fit, exact, beta, h, deviance, pseudoinverse, score)

    def _traces(self, matrix: Array, rho: Array) -> tuple[Array, Array]:
        """With M[j] = `matrix` exp(rho[j]) S[j]: the trace of each M[j], and of each M[j] M[k]."""
        products = [
            (span, smoothing * matrix[:, span] @ block)
            for smoothing, (span, block) in zip(np.exp(rho), self.penalties, strict=True)
        ]
        pairs = [[np.sum(a[k] * b[j].T) for k, b in products] for j, a in products]
        return np.array([product[span].trace() for span, product in products]), np.array(pairs)

    def _log_h_gradient(self, fit: GLM) -> Array:
        """d log |H| / d beta, through W: the sum over rows of x' H^-1 x dw/deta deta/dbeta."""
        weights, gradient = fit.family.weights(fit.mean), np.zeros(len(fit.beta))
        slopes = fit.family.curvature_slope(fit.outcome, fit.mean)
        if not slopes.any():
            return gradient
        profile, covariates = fit.information.profile, self.adjustment.quickest
        # With serial noise, the covariates' share is left to `_noise_gradient`.
        variances = np.zeros(self.data.n)
        if not self.adjustment.noise:
            variances = profile.covariates.variances(covariates)
        if self.strata is not None:
            variances -= 1 / np.bincount(self.strata, weights)[self.strata]
        for rows in row_blocks(self.data.n, 512):
            adjusted = covariates[rows].dot(profile.regression)
            np.subtract(self.surface[rows], adjusted, out=adjusted)
            white = linalg.blas.dtrmm(1.0, fit.information.root, adjusted.T, lower=1, overwrite_b=1)
            variances[rows] += np.einsum("pn,pn->n", white, white)
            gradient += white @ (variances[rows] * slopes[rows])
        return fit.information.factor @ gradient

    def _noise_gradient(self, fit: GLM, beta_slopes: Array) -> Array:
        """The slope of log |A| through W along each of the `beta_slopes`, by a finite difference.

        A is the block of the covariates and the latent process, whose inverse is too large to form.
        """
        profile, gradient = fit.information.profile, np.zeros(len(beta_slopes))
        for j, slope in enumerate(beta_slopes if self.adjustment.noise else ()):
            change = self.surface @ slope - self.adjustment.quickest @ (profile.regression @ slope)
            step = 1e-4 / max(np.abs(change).max(), 1e-4)
            weights = Working.at(fit.family, fit.outcome, fit.predictor + step * change).weights
            moved = self.adjustment.gram(weights).log_determinant
            gradient[j] = (moved - profile.covariates.log_determinant) / step
        return gradient

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """The gradient, and the Hessian without the small terms from W's movement."""
        inverse, beta = point.information.inverse, point.beta
        # Row j of these is exp(rho[j]) S[j] beta, and d beta / d rho[j].
        s_beta = np.zeros((len(self.penalties), len(beta)))
        for row, rho, (span, block) in zip(s_beta, point.rho, self.penalties, strict=True):
            row[span] = np.exp(rho) * block @ beta[span]
        beta_slopes = -s_beta @ inverse
        d1 = s_beta @ beta
        d2 = np.diag(d1) + 2 * beta_slopes @ s_beta.T
        if not self.known_scale:
            deviance = point.deviance
            d2 = self.residual_df * (d2 / deviance - np.outer(d1, d1) / deviance**2)
            d1 = self.residual_df * d1 / deviance
        h_traces, h_pairs = self._traces(inverse, point.rho)
        s_traces, s_pairs = self._traces(point.pseudoinverse, point.rho)
        gradient = d1 + h_traces - s_traces
        if point.exact:
            gradient += beta_slopes @ self._log_h_gradient(point.fit)
            gradient += self._noise_gradient(point.fit, beta_slopes)
        hessian = d2 + np.diag(h_traces - s_traces) - h_pairs + s_pairs
        return gradient / 2, hessian / 2

    def under_fixed_weights(self, point: Point) -> Point:
        """The minimum of V when the weights stay those of this point."""
        return _descend(self, self.approximately_at, replace(point, exact=False))[0]

    def starting_rho(self) -> Array:
        """Where each penalty is as large as the data's information on the columns it covers."""
        weights = self.data.family.weights(self.data.family.mean(starting_predictor(self.data)))
        information = np.einsum("n,np,np->p", weights, self.surface, self.surface)
        pairs = [(information[span], block.diagonal()) for span, block in self.penalties]
        return np.log([np.median(h[s > 0]) / s[s > 0].mean() for h, s in pairs])


def _descend(
    criterion: Criterion, at: Callable[[Array, GLM], Point], point: Point
) -> tuple[Point, bool]:
    """Newton's method in rho. Returns the last point, and whether it converged."""
    for _ in range(budget(_MOST_STEPS)):
        gradient, hessian = criterion.derivatives(point)
        # A parameter on its way to infinity has a gradient that fades, and is then left alone.
        moving = np.abs(gradient) > 1e-4
        if not moving.any():
            return point, True
        moving |= np.abs(hessian.diagonal()) > 1e-2
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(moving, moving)])
        step = np.zeros_like(gradient)
        step[moving] = -axes @ (axes.T @ gradient[moving] / np.maximum(np.abs(curvatures), 1e-7))
        step *= min(1.0, _MAX_STEP / np.abs(step).max())
        for _ in range(20):
            with suppress(*_FAILURES):
                trial = at(point.rho + step, point.fit)
                if trial.score <= point.score + 1e-8:
                    break
            step /= 2
        else:
            return point, True
        point = trial
    return point, False


def minimise_reml(criterion: Criterion) -> Point:
    """Most of the way is gone under the first fit's weights, whose steps are cheap."""
    point = criterion.at(criterion.starting_rho())
    with suppress(*_FAILURES):
        rough = criterion.under_fixed_weights(point)
        point = min(point, criterion.at(rough.rho, point.fit), key=lambda x: x.score)
    point, converged = _descend(criterion, criterion.at, point)
    if not converged:
        warn_unconverged("REML has")
    return point

"""Multivariate random-effects meta-regression, by restricted maximum likelihood (REML).

Group i has the estimate y[i] ~ N(X[i] beta, S[i] + Psi), where X[i] is the Kronecker product of its
predictors x[i] and the identity. Its own covariance S[i] is known, and the covariance between
groups, Psi, is unstructured. With W[i] the inverse of S[i] + Psi, and r[i] = y[i] - X[i] beta, Psi
minimises

    - sum of log |W[i]| + log |sum of X[i]' W[i] X[i]| + sum of r[i]' W[i] r[i].
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from dgps.families import Array
from estimators.interface.base import ChiSquared
from estimators.interface.soundness import budget, warn_unconverged
from estimators.regression.posterior import Normal


@dataclass(frozen=True, eq=False)
class MetaRegression:
    """The pooling of `estimates` (groups, k) with `covariances` S, at a given Psi, `between`.

    `design` is (groups, predictors), with the intercept.
    """

    estimates: Array
    covariances: Array
    design: Array
    between: Array

    @cached_property
    def weights(self) -> Array:
        return np.asarray(np.linalg.inv(self.covariances + self.between), dtype=np.float64)

    @cached_property
    def coefficients(self) -> Normal:
        """beta: the k coefficients of each predictor in turn."""
        x, size = self.design, self.design.shape[1] * self.estimates.shape[1]
        products = np.tensordot(x[:, :, None] * x[:, None], self.weights, (0, 0))
        covariance = np.linalg.inv(products.transpose(0, 2, 1, 3).reshape(size, size))
        score = x.T @ np.einsum("gjk,gk->gj", self.weights, self.estimates)
        return Normal(covariance @ score.ravel(), covariance.astype(np.float64))

    def at(self, predictors: Array) -> Normal:
        """The mean of the groups that have this row of the design."""
        return self.coefficients.times(np.kron(predictors, np.eye(self.estimates.shape[1])))

    @cached_property
    def _residuals(self) -> Array:
        beta = self.coefficients.mean.reshape(self.design.shape[1], -1)
        return self.estimates - self.design @ beta

    @cached_property
    def _weighted_residuals(self) -> Array:
        return np.einsum("gjk,gk->gj", self.weights, self._residuals)

    @property
    def misfit(self) -> float:
        """The sum of r' W r."""
        return float(np.sum(self._weighted_residuals * self._residuals))

    def criterion(self) -> tuple[float, Array]:
        """What REML minimises, and its gradient in Psi."""
        weights, scores, x = self.weights, self._weighted_residuals, self.design
        covariance = self.coefficients.covariance
        log_dets = np.linalg.slogdet(weights)[1].sum() + np.linalg.slogdet(covariance)[1]
        blocks = covariance.reshape(2 * (x.shape[1], scores.shape[1]))
        of_fitted = np.tensordot(x[:, :, None] * x[:, None], blocks, ((1, 2), (0, 2)))
        gradient = np.sum(weights - weights @ of_fitted @ weights, axis=0) - scores.T @ scores
        return self.misfit - float(log_dets), gradient

    def prediction(self, group: int) -> Normal:
        """A group's best linear unbiased prediction (BLUP), with the covariance of R's `mixmeta`.

        That is (I - Psi W) Psi plus the whole covariance of X beta. It is larger than that of the
        prediction's error at a known Psi, and so makes some allowance for estimating Psi.
        """
        fixed, psi = self.at(self.design[group]), self.between
        return Normal(
            fixed.mean + psi @ self._weighted_residuals[group],
            fixed.covariance + psi - psi @ self.weights[group] @ psi,
        )

    def heterogeneity(self) -> ChiSquared:
        """Cochran's Q, of what the predictors leave, with I^2 = 1 - df / Q."""
        q = replace(self, between=0 * self.between).misfit
        df = self.estimates.size - len(self.coefficients.mean)
        return ChiSquared("heterogeneity (Cochran's Q)", q, df, max(0.0, 1 - df / (q or 1.0)))


def meta_regression(estimates: Array, covariances: Array, design: Array) -> MetaRegression:
    """Pool more groups than predictors. Psi is sought as L L', in units of a typical error."""
    size = estimates.shape[1]
    unit = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(covariances).mean(axis=0)))
    inverse = np.linalg.inv(unit)
    y, within = estimates @ inverse.T, inverse @ covariances @ inverse.T

    def criterion(flat: Array) -> tuple[float, Array]:
        root = flat.reshape(size, size)
        value, gradient = MetaRegression(y, within, design, root @ root.T).criterion()
        return value / len(y), 2 * (gradient @ root).ravel() / len(y)

    # A robust spread, since a group with few events can have a wild estimate.
    spread = 1.5 * np.median(np.abs(y - np.median(y, axis=0)), axis=0)
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxcor": 40, "maxiter": budget(5000)}
    start = np.diag(spread.clip(min=0.5)).ravel()
    optimum = optimize.minimize(criterion, start, jac=True, method="L-BFGS-B", options=options)
    if np.abs(optimum.jac).max() > 1e-4:
        warn_unconverged("the meta-analysis has")
    root = unit @ optimum.x.reshape(size, size)
    return MetaRegression(estimates, covariances, design, root @ root.T)

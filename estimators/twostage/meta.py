"""Multivariate random-effects meta-analysis, by restricted maximum likelihood (REML).

Group i has the estimate y[i] ~ N(mean, V[i]), with V[i] = S[i] + Psi. Its own covariance S[i] is
known, and the covariance between groups, Psi, is unstructured. With W[i] the inverse of V[i] and
r[i] = y[i] - mean, Psi minimises

    sum of log |V[i]| + log |sum of W[i]| + sum of r[i]' W[i] r[i].
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from dgps.families import Array


@dataclass(frozen=True, eq=False)
class MetaAnalysis:
    """The pooling of `estimates` (groups, k) with `covariances` S, at a given Psi, `between`."""

    estimates: Array
    covariances: Array
    between: Array

    @cached_property
    def weights(self) -> Array:
        return np.asarray(np.linalg.inv(self.covariances + self.between), dtype=np.float64)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the pooled `mean`."""
        return np.linalg.inv(self.weights.sum(axis=0))

    @cached_property
    def mean(self) -> Array:
        return self.covariance @ np.einsum("gjk,gk->j", self.weights, self.estimates)

    @cached_property
    def _weighted_residuals(self) -> Array:
        return np.einsum("gjk,gk->gj", self.weights, self.estimates - self.mean)

    @property
    def misfit(self) -> float:
        """The sum of r' W r, which is Cochran's Q where Psi is zero."""
        return float(np.sum(self._weighted_residuals * (self.estimates - self.mean)))

    def criterion(self) -> tuple[float, Array]:
        """What REML minimises, and its gradient in Psi."""
        weights, scores = self.weights, self._weighted_residuals
        log_dets = np.linalg.slogdet(weights)[1].sum() + np.linalg.slogdet(self.covariance)[1]
        gradient = np.sum(weights - weights @ self.covariance @ weights, axis=0) - scores.T @ scores
        return self.misfit - float(log_dets), gradient

    def prediction(self, group: int) -> tuple[Array, Array]:
        """A group's best linear unbiased prediction (BLUP), and the covariance of its error."""
        reliability = self.between @ self.weights[group]
        shrinkage = np.eye(len(reliability)) - reliability
        value = self.mean + self.between @ self._weighted_residuals[group]
        return value, shrinkage @ self.between + shrinkage @ self.covariance @ shrinkage.T

    @property
    def i_squared(self) -> float:
        """The share of the estimates' variation that their own errors do not explain."""
        q = MetaAnalysis(self.estimates, self.covariances, 0 * self.between).misfit
        return max(0.0, 1 - (self.estimates.size - len(self.mean)) / (q or 1.0))


def meta_analysis(estimates: Array, covariances: Array) -> MetaAnalysis:
    """Pool two groups or more. Psi is sought as L L', in units of a typical group's error."""
    size = estimates.shape[1]
    unit = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(covariances).mean(axis=0)))
    inverse = np.linalg.inv(unit)
    y, within = estimates @ inverse.T, inverse @ covariances @ inverse.T

    def criterion(flat: Array) -> tuple[float, Array]:
        root = flat.reshape(size, size)
        value, gradient = MetaAnalysis(y, within, root @ root.T).criterion()
        return value / len(y), 2 * (gradient @ root).ravel() / len(y)

    # A robust spread, since a group with few events can have a wild estimate.
    spread = 1.5 * np.median(np.abs(y - np.median(y, axis=0)), axis=0)
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxcor": 40, "maxiter": 5000}
    start = np.diag(spread.clip(min=0.5)).ravel()
    optimum = optimize.minimize(criterion, start, jac=True, method="L-BFGS-B", options=options)
    if np.abs(optimum.jac).max() > 1e-4:
        warnings.warn("the meta-analysis did not converge", stacklevel=1)
    root = unit @ optimum.x.reshape(size, size)
    return MetaAnalysis(estimates, covariances, root @ root.T)

"""A Gaussian prior made of components, whose variances the marginal likelihood chooses.

With c = sum of sqrt(v[j]) Z[j] u[j] for standard normal u, a component spends the degrees of
freedom d[j] = trace(I - cov(u[j])). MacKay's update is v[j] <- v[j] |u[j]|^2 / d[j]. Here up to 1
is added to that divisor, so a component is dropped unless it explains clearly more than chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dgps.families import Array
from estimators.quadratic.marginal import Marginal

_START, _LEAST_VARIANCE = 100.0, 1e-2
"""The first v[j], and that below which a component is dropped.

Each Z[j] is scaled to trace(Z[j]' G Z[j]) = 1, so v[j] is a signal-to-noise ratio.
"""
_MOST_STEPS, _TOLERANCE = 60, 0.05
_NEGLIGIBLE_INFORMATION = 0.01


@dataclass(frozen=True, eq=False)
class Posterior:
    """N(`mean`, `root` `root`'), under the prior N(0, `prior` `prior`'). `df` is by component."""

    mean: Array
    root: Array
    prior: Array
    variances: Array
    df: Array

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """(count, coefficients), in pairs that mirror each other about the mean."""
        noise = rng.standard_normal((-(-count // 2), self.root.shape[1])) @ self.root.T
        return self.mean + np.stack([noise, -noise], axis=1).reshape(-1, len(self.mean))[:count]


class Components:
    """The components Z[j] of a prior, on a likelihood."""

    def __init__(self, likelihood: Marginal, roots: Sequence[Array]) -> None:
        self.count = len(roots)
        self.component_of = np.repeat(np.arange(self.count), [root.shape[1] for root in roots])
        columns = np.hstack(roots)
        gram = columns.T @ likelihood.gram @ columns
        traces = np.bincount(self.component_of, gram.diagonal(), self.count)
        # A component of which the data say nothing at all stays out.
        self.has_data = traces > 1e-12 * traces.max() + 1e-300
        units = np.where(self.has_data, traces, np.inf)[self.component_of] ** -0.5
        self.columns, self.gram = columns * units, gram * np.outer(units, units)
        self.score = likelihood.score @ self.columns

    def _solve(self, variances: Array) -> tuple[np.ndarray, Array, Array, Array]:
        """The columns in use, their prior scales, and a root of u's covariance and its mean."""
        used = np.flatnonzero(((variances > _LEAST_VARIANCE) & self.has_data)[self.component_of])
        scales = np.sqrt(variances[self.component_of[used]])
        precision = self.gram[np.ix_(used, used)] * np.outer(scales, scales)
        # Rounding in a very large precision must not make it indefinite.
        precision[np.diag_indices(len(used))] += 1 + 1e-13 * precision.trace()
        factor = np.linalg.cholesky(precision)
        root = linalg.lapack.dtrtri(factor, lower=True)[0].T if len(used) else factor
        return used, scales, root, root @ (scales * self.score[used] @ root)

    def _df(self, used: np.ndarray, root: Array) -> Array:
        column_df = 1 - np.einsum("ij,ij->i", root, root)
        return np.bincount(self.component_of[used], column_df, self.count).astype(np.float64)

    def posterior(self, variances: Array) -> Posterior:
        used, scales, root, mean = self._solve(variances)
        prior = self.columns[:, used] * scales
        return Posterior(prior @ mean, prior @ root, prior, variances, self._df(used, root))

    def tuned(self, start: Array | None = None) -> Posterior:
        """The posterior at the variances that the updates converge to, from any `start`."""
        variances = np.full(self.count, _START) if start is None else np.maximum(start, 1.0)
        previous_df = np.full(self.count, np.inf)
        for step in range(_MOST_STEPS):
            used, _, root, mean = self._solve(variances)
            df = self._df(used, root)
            if step > 3 and np.abs(df - previous_df).max() < _TOLERANCE:
                break
            explained = np.bincount(self.component_of[used], mean**2, self.count)
            variances = variances * explained / np.maximum(df + 1 - np.exp(-df), 1e-12)
            previous_df = df
        return self.posterior(variances)


def informed(prior: Array, gram: Array) -> Array:
    """A root of the prior, in only the directions that the data say something about."""
    eigenvalues, axes = np.linalg.eigh(prior.T @ gram @ prior)
    return prior @ axes[:, eigenvalues > _NEGLIGIBLE_INFORMATION]

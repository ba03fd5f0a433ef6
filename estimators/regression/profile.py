"""Eliminating the covariates' coefficients gamma from a weighted least-squares problem.

With A = Z' W Z + S for the covariates' columns Z and their penalty S, the surfaces' columns X have

    regression  R = A^-1 Z' W X        information  H = X' W X - X' W Z R.

Given beta, gamma moves by -R beta, and has the covariance dispersion A^-1. Every method sees the
rows' weights W through this one function.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dgps.families import Array
from estimators.regression.columns import Columns
from estimators.regression.gram import Factorised, Gram, Moments, scale_rows

Blocks = Iterable[tuple[slice, np.ndarray]]
"""X, some rows at a time."""


def row_blocks(rows: int, size: int = 1024) -> Iterator[slice]:
    """Slices of so many rows, which by default stay in the processor's cache."""
    return (slice(start, start + size) for start in range(0, rows, size))


def blocks_of(surface: Array) -> Blocks:
    return ((rows, surface[rows]) for rows in row_blocks(len(surface)))


@dataclass(frozen=True, eq=False)
class Profile:
    """A as `covariates`, Z' W X as `cross`, X' W X as `unadjusted`, and H as `information`.

    `score` is X' r, for any residuals r that were given.
    """

    covariates: Factorised
    cross: Array
    unadjusted: Array
    information: Array
    score: Array

    @cached_property
    def regression(self) -> Array:
        """R."""
        return self.covariates.solve(self.cross)

    def adjusted_score(self, covariate_score: Array) -> Array:
        """The score of beta with gamma profiled out, given the present score of gamma."""
        return self.score - covariate_score @ self.regression


def profile(
    surface: Blocks,
    covariates: Columns,
    weights: Array,
    penalty: Array | float = 0.0,
    residuals: Array | None = None,
) -> Profile:
    """Eliminate the `covariates` from the `surface`. `penalty` is the diagonal of S."""
    unadjusted = cross = score = among_z = np.zeros(())
    dense = not sparse.issparse(covariates.quickest)
    for rows, block in surface:
        roots = np.sqrt(weights[rows])
        x, z = block * roots[:, None], scale_rows(covariates.quickest[rows], roots)
        unadjusted = unadjusted + x.T @ x
        if dense:
            cross, among_z = cross + z.T @ x, among_z + z.T @ z
        else:
            # A block touches few of the columns, which may be as many as the rows.
            cross = cross if cross.ndim else np.zeros((covariates.width, x.shape[1]))
            used, places = np.unique(z.indices, return_inverse=True)
            cross[used] += sparse.csr_array((z.data, places, z.indptr), (len(x), len(used))).T @ x
        if residuals is not None:
            score = score + (residuals[rows] / roots) @ x
    gram: Factorised
    if dense:
        gram = Gram(Moments.of_dense(among_z), covariates.wide, penalty)
    else:
        gram = covariates.gram(weights, penalty)
    return Profile(gram, cross, unadjusted, unadjusted - gram.explained(cross), score)

"""The normal equations of a sparse design, one of whose factors may have very many levels."""

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from dgps.families import Array

Sparse = Any
"""A `scipy.sparse.csr_array`."""

ALIAS_TOLERANCE = 1e-10
"""A column is aliased if those before it leave less than this share of its sum of squares."""


class Moments(NamedTuple):
    """Z' W Z in blocks, where one factor is `wide`.

    `rest` is among the other columns, `across` is between the factor and those, and `wide` is the
    diagonal of the factor's block.
    """

    rest: Array
    across: Sparse
    wide: Array

    @classmethod
    def of_dense(cls, whole: Array) -> "Moments":
        """A dense design has no wide factor."""
        return cls(whole, whole[:0], np.empty(0))


def scale_rows(design: Sparse, factors: Array) -> Sparse:
    """diag(factors) times a dense or a sparse design."""
    if not sparse.issparse(design):
        return design * factors[:, None]
    design = sparse.csr_array(design, copy=True)
    design.data *= np.repeat(factors, np.diff(design.indptr))
    return design


def moments(design: Sparse, wide: slice, weights: Array) -> Moments:
    """Z' W Z for a dense or sparse design Z, whose columns `wide` are indicators of one factor."""
    full = design.T @ scale_rows(design, weights)
    if not sparse.issparse(full):
        return Moments.of_dense(full)
    full, rest = sparse.csr_array(full), np.delete(np.arange(full.shape[0]), wide)
    return Moments(full[rest][:, rest].toarray(), full[wide][:, rest], full.diagonal()[wide])


class Factorised(Protocol):
    """The normal equations A of the covariates, ready to be solved."""

    diagonal: Array

    @property
    def total_weight(self) -> float:
        """The sum of the weights, with any penalty: the intercept's entry of A."""
        return float(self.diagonal[0])

    @property
    def log_determinant(self) -> float: ...

    def solve(self, right: Array) -> Array: ...

    def variances(self, contrasts: Sparse) -> Array: ...

    def explained(self, cross: Array) -> Array:
        """cross' A^-1 cross."""
        return cross.T @ self.solve(cross)


class Gram(Factorised):
    """A = Z' W Z + diag(penalty), for a design Z and the rows' weights W.

    The columns `wide` are indicators of one factor. Their block of A is diagonal, so they are
    eliminated first, and only the Schur complement for the other columns is ever dense.
    """

    def __init__(self, blocks: Moments, wide: slice, penalty: Array | float = 0.0) -> None:
        self.diagonal = np.insert(blocks.rest.diagonal(), wide.start, blocks.wide) + penalty
        self._wide, self._rest = wide, np.delete(np.arange(len(self.diagonal)), wide)
        self._link, self._reduced = np.zeros((0, len(self._rest))), blocks.rest
        np.fill_diagonal(self._reduced, self.diagonal[self._rest])
        if wide.stop:
            self._link = blocks.across * (1 / self.diagonal[wide, None])
            if sparse.issparse(self._link):
                self._link = sparse.csr_array(self._link)
            self._reduced = self._reduced - blocks.across.T @ self._link

    @cached_property
    def _root(self) -> Array:
        """The inverse of the Schur complement's lower Cholesky factor."""
        return linalg.lapack.dtrtri(np.linalg.cholesky(self._reduced), lower=True)[0]

    @property
    def log_determinant(self) -> float:
        return np.log(self.diagonal[self._wide]).sum() - 2 * np.log(self._root.diagonal()).sum()

    def solve(self, right: Array) -> Array:
        """A^-1 right, for a vector or a matrix."""
        if not self._wide.stop:
            return self._root.T @ (self._root @ right)
        wide, solution = right[self._wide], np.empty(right.shape)
        rest = self._root.T @ (self._root @ (right[self._rest] - self._link.T @ wide))
        solution[self._rest] = rest
        solution[self._wide] = (wide.T / self.diagonal[self._wide]).T - self._link @ rest
        return solution

    def variances(self, contrasts: Sparse) -> Array:
        """The diagonal of C A^-1 C', for dense or sparse C (count, columns)."""
        if not sparse.issparse(contrasts):
            return np.einsum("ij,ji->i", contrasts, self.solve(contrasts.T))
        wide = contrasts[:, self._wide]
        white = (contrasts[:, self._rest].toarray() - wide @ self._link) @ self._root.T
        return (wide * wide) @ (1 / self.diagonal[self._wide]) + np.sum(white**2, axis=1)

    def aliased(self) -> list[int]:
        """The columns that lie in the span of those before them. The `wide` ones count as first."""
        factor, aliased = np.zeros_like(self._reduced), []
        for k, column in enumerate(self._rest):
            residual = self._reduced[k:, k] - factor[k:, :k] @ factor[k, :k]
            if residual[0] > ALIAS_TOLERANCE * self.diagonal[column]:
                factor[k:, k] = residual / np.sqrt(residual[0])
            else:
                aliased.append(int(column))
        return aliased

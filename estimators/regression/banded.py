"""The normal equations of a design with a long trend, in time linear in the trend's columns."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from dgps.families import Array
from estimators.regression.gram import Factorised, Sparse, scale_rows

FEWEST_COLUMNS = 160
"""With fewer in the band, dense algebra is quicker."""
_REACH = 3
"""A cubic B-spline overlaps so many on each side."""


class BandedGram(Factorised):
    """A = Z' W Z + diag(penalty), where the columns `band` are consecutive cubic B-splines.

    Their block B is banded, so they are eliminated first, as `gram.Gram` does with a wide factor.
    """

    def __init__(self, design: Sparse, band: slice, weights: Array, penalty: Array | float) -> None:
        whole = sparse.csr_array(design.T @ scale_rows(design, weights))
        self.diagonal = whole.diagonal() + penalty
        self._band, self._rest = band, np.delete(np.arange(len(self.diagonal)), band)
        block, border = whole[band, band], whole[self._rest].toarray()
        lower = [np.pad(block.diagonal(k), (0, k)) for k in range(1, _REACH + 1)]
        self._factor = linalg.cholesky_banded([self.diagonal[band], *lower], lower=True)
        self._link = self._band_solve(border[:, band].T)
        corner = border[:, self._rest]
        np.fill_diagonal(corner, self.diagonal[self._rest])
        schur_factor = np.linalg.cholesky(corner - border[:, band] @ self._link)
        self._root = linalg.lapack.dtrtri(schur_factor, lower=True)[0]

    def _band_solve(self, right: Array) -> Array:
        return linalg.lapack.dpbtrs(self._factor, right, lower=True)[0]

    @property
    def pivots(self) -> Array:
        """What each column leaves of its sum of squares, beside those eliminated before it."""
        return np.insert(self._root.diagonal() ** -2, self._band.start, self._factor[0] ** 2)

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.pivots).sum())

    def solve(self, right: Array) -> Array:
        """A^-1 right, for a vector or a matrix."""
        band, solution = right[self._band], np.empty(right.shape)
        rest = self._root.T @ (self._root @ (right[self._rest] - self._link.T @ band))
        solution[self._rest] = rest
        solution[self._band] = self._band_solve(band) - self._link @ rest
        return solution

    @cached_property
    def _near_inverse(self) -> Sparse:
        """B^-1 within the band, by the recursion of Takahashi, Fagan and Chen (1973)."""
        size = self._factor.shape[1]
        bands, corner = np.zeros((_REACH + 1, size)), np.zeros((_REACH + 1, _REACH + 1))
        for j, column in zip(range(size - 1, -1, -1), self._factor.T[::-1], strict=True):
            corner[1:, 1:], below = corner[:-1, :-1].copy(), column[1:] / column[0]
            corner[0, 1:] = corner[1:, 0] = -corner[1:, 1:] @ below
            corner[0, 0] = column[0] ** -2 - corner[0, 1:] @ below
            bands[:, j] = corner[0]
        offsets = range(-_REACH, _REACH + 1)
        return sparse.diags_array(
            [bands[abs(k), : size - abs(k)] for k in offsets], offsets=offsets
        )

    def variances(self, contrasts: Sparse) -> Array:
        """The diagonal of C A^-1 C', for sparse C (count, columns)."""
        band = sparse.csr_array(contrasts[:, self._band]).sorted_indices()
        white = (contrasts[:, self._rest].toarray() - band @ self._link) @ self._root.T
        used = band.indptr[:-1][np.diff(band.indptr) > 0]
        reach = np.maximum.reduceat(band.indices, used) - band.indices[used]
        # A row of the design stays within the band. A contrast of two times does not.
        near = reach.max(initial=0) <= _REACH
        solved = band @ self._near_inverse if near else self._band_solve(band.toarray().T).T
        return (band * solved).sum(axis=1) + np.sum(white**2, axis=1)

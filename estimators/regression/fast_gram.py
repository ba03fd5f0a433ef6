"""`gram.moments` as a compiled loop, for a solver that needs it again and again."""

import numpy as np
from scipy import sparse

from dgps.families import Array
from estimators.jit import bare
from estimators.regression.gram import Moments, Sparse, moments

_MOST_CELLS = 20_000_000


@bare
def _accumulate(
    starts: np.ndarray, columns: np.ndarray, z: Array, weights: Array, lower: Array, diagonal: Array
) -> None:
    """Add Z' W Z to its `diagonal` and its strict `lower` triangle, for Z in compressed rows."""
    for row in range(len(weights)):
        for i in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            weighted, column = weights[row] * z[i], np.uintp(columns[i])
            diagonal[column] += weighted * z[i]
            for j in range(np.uintp(starts[row]), i):
                lower[column, np.uintp(columns[j])] += weighted * z[j]


class FastMoments:
    """Called with the rows' weights, it gives the `Moments` of a fixed `design`."""

    def __init__(self, design: Sparse, wide: slice) -> None:
        self.design, self.wide, size = design, wide, design.shape[1]
        self.rest = size - (wide.stop - wide.start)
        self.compiled = sparse.issparse(design) and size * self.rest <= _MOST_CELLS
        if self.compiled:
            # With the factor's columns last, a row has at most one of them, at its end.
            order = np.r_[np.delete(np.arange(size), wide), np.arange(size)[wide]]
            self.design = sparse.csr_array(design[:, order]).sorted_indices()

    def __call__(self, weights: Array) -> Moments:
        design, rest = self.design, self.rest
        if not self.compiled:
            return moments(design, self.wide, weights)
        lower, diagonal = np.zeros((design.shape[1], rest)), np.zeros(design.shape[1])
        _accumulate(design.indptr, design.indices, design.data, weights, lower, diagonal)
        among_rest = lower[:rest] + lower[:rest].T + np.diag(diagonal[:rest])
        return Moments(among_rest, lower[rest:], diagonal[rest:])

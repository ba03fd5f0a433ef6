"""`gram.moments` as a compiled loop, for a solver that needs it again and again."""

import numpy as np
from scipy import sparse

from dgps.families import Array
from estimators.adjustment.gram import Moments, Sparse, moments
from estimators.jit import kernel

_MOST_CELLS = 20_000_000


@kernel
def _accumulate(
    starts: np.ndarray, places: np.ndarray, data: Array, weights: Array, out: Array, own: Array
) -> None:
    """Row i of `out` gets the products with those of its columns that come before column i."""
    for row in range(len(weights)):
        for i in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            x, line = weights[row] * data[i], np.uintp(places[i])
            own[line] += x * data[i]
            for j in range(np.uintp(starts[row]), i):
                out[line, np.uintp(places[j])] += x * data[j]


class QuickMoments:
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
        out, own = np.zeros((design.shape[1], rest)), np.zeros(design.shape[1])
        _accumulate(design.indptr, design.indices, design.data, weights, out, own)
        return Moments(out[:rest] + out[:rest].T + np.diag(own[:rest]), out[rest:], own[rest:])

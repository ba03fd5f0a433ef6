"""B-splines by the recursion of Cox and de Boor.

`scipy.interpolate` gives the same numbers, but takes several times longer to load than a DLNM
takes to fit.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dgps.families import Array


class BSplines(NamedTuple):
    """At each value, the `columns` and `heights` of the degree + 1 that are not zero, of `size`."""

    columns: NDArray[np.intp]
    heights: Array
    size: int

    @classmethod
    def at(cls, values: Array, knots: Array, degree: int, derivative: int = 0) -> "BSplines":
        """Beyond `knots[degree]` and its counterpart at the end, the last polynomials go on."""
        first = np.searchsorted(knots, knots[degree], "right")
        last = np.searchsorted(knots, knots[-degree - 1], "left")
        piece = np.searchsorted(knots, values, "right").clip(first, last) - 1
        heights = np.ones((1, len(values)))
        for k in range(1, degree + 1):
            starts = piece + np.arange(1 - k, 1)[:, None]
            left, right = knots[starts], knots[starts + k]
            scaled, heights = heights / (right - left), np.zeros((k + 1, len(values)))
            rising, falling = (
                (k, -k) if k > degree - derivative else (values - left, right - values)
            )
            heights[:-1] = falling * scaled
            heights[1:] += rising * scaled
        return cls(piece[:, None] + np.arange(-degree, 1), heights.T, len(knots) - degree - 1)

    def dense(self) -> Array:
        matrix = np.zeros((len(self.columns), self.size))
        np.put_along_axis(matrix, self.columns, self.heights, axis=1)
        return matrix

    def sparse(self) -> sparse.csr_array:
        rows, width = self.columns.shape
        entries = (self.heights.ravel(), self.columns.ravel(), width * np.arange(rows + 1))
        return sparse.csr_array(entries, (rows, self.size))

"""Interpolating a network from its values at nodes in exposure.

The interpolant is the quintic spline through equally spaced nodes. Its B-spline coefficients are
a fixed linear map of the node values, and each data value then reads six of them. A trend can
grow a spike a few days wide, so data values can also be nodes of their own.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dgps.families import Array
from estimators.dlnam.problem import NetworkInput

ORDER = 6
MAX_TREND_TIMES = 20_000
"""A trend of up to this many times is evaluated at each of them wherever that is needed."""

Single = NDArray[np.float32]
"""An array in single precision."""


_PIECES = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120
)
"""Row k has the coefficients of t^k in the six quintic B-splines that cover a unit interval."""


def _weights(count: int, points: Array) -> tuple[NDArray[np.int32], Array]:
    """Each point's first coefficient, and the weights of that one and the next five."""
    place = points * (count - 1)
    first = place.astype(np.int32).clip(0, count - 2)
    return first, np.vander(place - first, ORDER, increasing=True) @ _PIECES


@lru_cache(maxsize=16)
def _cardinal(count: int) -> Array:
    """The coefficients of the splines on [0, 1] that are 1 at one node and 0 at the others.

    The two nodes next to each end are not knots: the fifth derivative does not jump there.
    """
    size = count + ORDER - 2
    at_nodes = sparse.diags_array(_PIECES[0, :-1], offsets=range(ORDER - 1), shape=(count, size))
    jumps = np.zeros((4, size))
    for row, start in zip(jumps, (0, 1, size - 8, size - 7), strict=True):
        row[start : start + 7] = 1, -6, 15, -20, 15, -6, 1
    coefficients = splu(sparse.vstack([at_nodes, jumps], format="csc")).solve(np.eye(size, count))
    # Far entries decay geometrically into subnormal numbers, on which arithmetic is slow.
    return np.where(np.abs(coefficients) < 1e-12, 0, coefficients)


def spline_matrix(count: int, points: Array) -> Array:
    """(points, coefficients): maps a spline on `count` nodes on [0, 1] to its values there."""
    (first, weights), matrix = _weights(count, points), np.zeros((len(points), count + ORDER - 2))
    np.put_along_axis(matrix, first[:, None] + np.arange(ORDER), weights, axis=1)
    return matrix


def interpolation_matrix(count: int, points: Array) -> Array:
    """(points, nodes): maps values at `count` nodes on [0, 1] to values at `points`."""
    return sparse.csr_array(spline_matrix(count, points)) @ _cardinal(count)


def _identity(count: int) -> Any:
    """An identity matrix with rows of zeros below, since every value reads six coefficients."""
    return sparse.eye_array(count + ORDER - 1, count, dtype=np.float32, format="csr")


@dataclass(frozen=True, eq=False)
class Interpolation:
    """f(series[p]) = sum over k of weights[p, k] * (to_coefficients @ f(nodes))[first[p] + k]."""

    nodes: Array
    to_coefficients: Any
    """An array, or a sparse one."""
    first: NDArray[np.int32]
    weights: Single
    exact: bool = False

    @classmethod
    def spline(cls, series: Array, count: int, span: Array | None = None) -> "Interpolation":
        """On `count` nodes from the least to the greatest of `series` and `span`."""
        reach = series if span is None else np.r_[series.min(), series.max(), span]
        low, width = reach.min(), np.ptp(reach) or 1.0
        first, weights = _weights(count, np.clip((series - low) / width, 0, 1))
        to_coefficients = np.ascontiguousarray(_cardinal(count), dtype=np.float32)
        nodes = low + width * np.linspace(0, 1, count)
        return cls(nodes, to_coefficients, first, weights.astype(np.float32))

    @classmethod
    def best(cls, series: Array, count: int) -> "Interpolation":
        """A spline on `count` nodes; or if there are no more distinct values, a node at each."""
        few = len(np.unique(series[: 4 * count])) <= count
        if few and len(nodes := np.unique(series)) <= count:
            return cls._exact(series, nodes)
        return cls.spline(series, count)

    @classmethod
    def _exact(cls, series: Array, nodes: Array) -> "Interpolation":
        weights = np.zeros((len(series), ORDER), dtype=np.float32)
        weights[:, 0] = 1
        first = np.searchsorted(nodes, series).astype(np.int32)
        return cls(nodes, _identity(len(nodes)), first, weights, True)

    def of(self, series: Array) -> "Interpolation":
        """The interpolation on the same nodes, for a subset of this one's values."""
        if self.exact:
            return self._exact(series, self.nodes)
        return self.spline(series, len(self.nodes), self.nodes[[0, -1]])

    def exact_at(self, series: Array, values: Array) -> "Interpolation":
        """The same, but each of the sorted `values` is a node of its own."""
        is_node, first, weights = np.isin(series, values), self.first.copy(), self.weights.copy()
        first[is_node] = self.size + np.searchsorted(values, series[is_node])
        weights[is_node] = np.arange(ORDER) == 0
        blocks = [sparse.csr_array(self.to_coefficients), _identity(len(values))]
        both = sparse.block_diag(blocks, format="csr")
        return Interpolation(np.r_[self.nodes, values], both, first, weights)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(self.to_coefficients.shape[0])

    @cached_property
    def prefilter(self) -> Any:
        """`to_coefficients`, as a sparse matrix where its band is narrow beside its size."""
        matrix = self.to_coefficients
        if self.size > 200:
            return sparse.csr_array(matrix)
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    @cached_property
    def by_interval(self) -> tuple[NDArray[np.int32], NDArray[np.int32], Single]:
        """Positions grouped by `first`, where each group starts, and their weights.

        Neighbours in time are kept apart, because overlapping vector stores stall the processor.
        """
        order = np.lexsort((np.arange(len(self.first)) % 16, self.first)).astype(np.int32)
        groups = np.arange(self.size - ORDER + 2)
        starts = np.searchsorted(self.first[order], groups).astype(np.int32)
        return order, starts, self.weights[order]


def ample_nodes(term: NetworkInput) -> int:
    """A number of nodes that is nearly always enough for a trained network of this kind."""
    if term.layout.is_trend:
        return 1024
    return 384 if term.layout.activation == "capped-relu" else 64


def trend_times(term: NetworkInput) -> Array | None:
    """A trend's times, if they are few enough to be nodes."""
    if term.layout.is_trend and len(times := np.unique(term.scaled.series)) <= MAX_TREND_TIMES:
        return times
    return None

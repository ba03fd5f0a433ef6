"""Interpolating a network from its values at nodes in exposure.

The interpolant is the quintic spline through equally spaced nodes. Its B-spline coefficients are
a fixed linear map of the node values, and each data value then reads six of them.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline

from dgps.families import Array
from estimators.dlnam.problem import NetworkInput

ORDER = 6

Single = NDArray[np.float32]


@lru_cache(maxsize=8)
def _cardinal(count: int) -> BSpline:
    """The splines on [0, 1] that are 1 at one node and 0 at the others."""
    spline = make_interp_spline(np.linspace(0, 1, count), np.eye(count), k=ORDER - 1)
    # Far entries decay geometrically into subnormal numbers, on which arithmetic is slow.
    spline.c[np.abs(spline.c) < 1e-12] = 0
    return spline


def interpolation_matrix(count: int, points: Array) -> Array:
    """(points, nodes): maps values at `count` nodes on [0, 1] to values at `points`."""
    return _cardinal(count)(points)


@dataclass(frozen=True, eq=False)
class Interpolation:
    """f(series[p]) = sum over k of weights[p, k] * (to_coefficients @ f(nodes))[first[p] + k]."""

    nodes: Array
    to_coefficients: Single
    first: NDArray[np.int32]
    weights: Single
    exact: bool = False

    @classmethod
    def spline(cls, series: Array, count: int, span: Array | None = None) -> "Interpolation":
        """On `count` nodes from the least to the greatest of `series` and `span`."""
        reach = series if span is None else np.r_[series.min(), series.max(), span]
        low, width = reach.min(), np.ptp(reach) or 1.0
        cardinal = _cardinal(count)
        unit = np.clip((series - low) / width, 0, 1)
        design = BSpline.design_matrix(unit, cardinal.t, ORDER - 1, extrapolate=True)
        return cls(
            low + width * np.linspace(0, 1, count),
            np.ascontiguousarray(cardinal.c, dtype=np.float32),
            design.indices[::ORDER].astype(np.int32),
            design.data.reshape(-1, ORDER).astype(np.float32),
        )

    @classmethod
    def best(cls, series: Array, count: int) -> "Interpolation":
        """A series with at most `count` distinct values is its own, exact set of nodes."""
        if len(np.unique(series[: 4 * count])) <= count:
            nodes, first = np.unique(series, return_inverse=True)
            if len(nodes) <= count:
                weights = np.zeros((len(series), ORDER), dtype=np.float32)
                weights[:, 0] = 1
                identity = np.eye(len(nodes) + ORDER - 1, len(nodes), dtype=np.float32)
                return cls(nodes, identity, first.astype(np.int32), weights, exact=True)
        return cls.spline(series, count)

    @cached_property
    def prefilter(self) -> Any:
        """`to_coefficients`, as a sparse matrix where its band is narrow beside its size."""
        matrix = self.to_coefficients
        return sparse.csr_array(matrix) if len(matrix) > 200 else matrix

    @cached_property
    def by_interval(self) -> tuple[NDArray[np.int32], NDArray[np.int32], Single]:
        """Positions grouped by `first`, where each group starts, and their weights.

        Neighbours in time are kept apart, because overlapping vector stores stall the processor.
        """
        order = np.lexsort((np.arange(len(self.first)) % 16, self.first)).astype(np.int32)
        groups = np.arange(len(self.to_coefficients) - ORDER + 2)
        starts = np.searchsorted(self.first[order], groups).astype(np.int32)
        return order, starts, self.weights[order]


def ample_nodes(term: NetworkInput) -> int:
    """A number of nodes that is nearly always enough for a trained network of this kind."""
    if not term.layout.is_surface and term.layout.input_layer != "linear":
        return 1024
    return 384 if term.layout.activation == "capped-relu" else 64

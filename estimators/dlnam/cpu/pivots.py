"""Training on a few of a term's nodes, the pivots, from which the others are predicted.

A network is a weighted sum of its hidden units. Over the nodes, those span a space of few
dimensions, so the values at as many well-chosen nodes fix all the rest. A pivoted Cholesky factor
of the units' Gram matrix gives the choice and the weights. This is kriging with the network's own
kernel, so pivots gather where the units bend.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from dgps.families import Array
from estimators.dlnam.cpu.buffers import Weights, padded, zeros
from estimators.dlnam.cpu.dense import DenseNetworks
from estimators.dlnam.cpu.networks import last_layer, networks_at
from estimators.dlnam.cpu.products import (
    multiply,
    multiply_first_transposed,
    multiply_second_transposed,
)
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Interpolation, Single

MOST_POINTS = 4096
"""Among more points than this, choosing pivots would cost more than it saves."""
_FEWEST_ON_AN_AXIS, _FEWEST_PAIRS = 10, 48
"""An untrained network is nearly flat. It must be free to bend before it is next checked."""


class Pivots(NamedTuple):
    """The values at all points are `weights` (points, pivots) times those at the `chosen` ones."""

    chosen: np.ndarray
    weights: Array


def max_row_error(errors: Array) -> float:
    """The largest sum over lags of absolute errors, which are (values, lags, members)."""
    return float(np.abs(errors).sum(axis=1).max())


def choose(units: np.ndarray, f: Array, fewest: int, suffices: Callable[[Array], bool]) -> Pivots:
    """The fewest pivots whose errors in `f` (points, ...) suffice; `units` is (points, ...)."""
    units, points = units.reshape(len(f), -1).astype(np.float64), len(f)
    units -= units.mean(axis=0)
    gram = units @ units.T
    # The outputs' biases give every point the same shift, which must be predicted exactly.
    gram += 100 * gram.diagonal().max() + 1e-30
    factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-14 * gram[0, 0], lower=True)
    order -= 1
    columns = np.tril(factor[:, :rank])[np.argsort(order)]
    errors = f.reshape(points, -1).copy()
    for k in range(rank):
        errors -= np.outer(columns[:, k], errors[order[k]] / columns[order[k], k])
        if k + 1 >= min(fewest, rank) and k + 1 < points and suffices(errors.reshape(f.shape)):
            chosen, columns = order[: k + 1], columns[:, : k + 1]
            weights = linalg.solve_triangular(columns[chosen], columns.T, lower=True, trans="T")
            return Pivots(chosen, weights.T)
    return Pivots(np.arange(points), np.eye(points))


def _by_value(table: Single) -> Single:
    return table.reshape(len(table), -1)


def _by_lag(table: Single) -> Single:
    return table.reshape(-1, table.shape[-1])


def _pad(matrix: Array, rows: int, columns: int) -> Single:
    """Pad with zeros, and drop tiny entries, as arithmetic on subnormal numbers is slow."""
    padded_matrix = zeros(rows, columns)
    padded_matrix[: len(matrix), : matrix.shape[1]] = np.where(np.abs(matrix) < 1e-12, 0, matrix)
    return padded_matrix


class OnGrid:
    """A term's spline coefficients, from its networks at a grid: all its nodes, or pivots.

    Coefficients and their gradients are (coefficients, members, padded lags).
    """

    def __init__(
        self,
        net: Mixture,
        scheme: Interpolation,
        lags: Array,
        by_value: Pivots | None = None,
        by_lag: Pivots | None = None,
    ) -> None:
        values, self.value_map = scheme.nodes, scheme.prefilter
        if by_value:
            values = values[by_value.chosen]
            self.value_map = _pad(self.value_map @ by_value.weights, scheme.size, len(values))
        self.lag_maps: tuple[Single, Single] | None = None
        self.all_lags = zeros(len(values), len(net.mixing), padded(len(lags)))
        if by_lag and len(by_lag.chosen) < len(lags):
            shape, lags = (padded(len(lags)), padded(len(by_lag.chosen))), lags[by_lag.chosen]
            self.lag_maps = _pad(by_lag.weights.T, *shape[::-1]), _pad(by_lag.weights, *shape)
        self.networks = networks_at(net, values, lags)
        self.dtable = zeros(*self.networks.table.shape) if self.lag_maps else self.all_lags
        self.shape = (len(values), len(lags))
        self.by_value, self.by_lag = by_value, by_lag
        self.is_sparse = sparse.issparse(self.value_map)

    def error(self, f: Array) -> float:
        """The `max_row_error` of predicting f (nodes, lags, members) from the grid's values."""
        predicted = f
        if self.by_value and self.by_lag:
            predicted = np.tensordot(self.by_value.weights, f[self.by_value.chosen], 1)
            predicted = self.by_lag.weights @ predicted[:, self.by_lag.chosen]
        return max_row_error(predicted - f)

    def forward(self, c: Single) -> None:
        table = self.networks.forward()
        if self.lag_maps:
            multiply(_by_lag(table), self.lag_maps[0], _by_lag(self.all_lags))
            table = self.all_lags
        if self.is_sparse:
            _by_value(c)[:] = self.value_map @ _by_value(table)
        else:
            multiply(self.value_map, _by_value(table), _by_value(c))

    def backward(self, dc: Single, grads: Weights) -> None:
        if self.is_sparse:
            _by_value(self.all_lags)[:] = self.value_map.T @ _by_value(dc)
        else:
            multiply_first_transposed(self.value_map, _by_value(dc), _by_value(self.all_lags))
        if self.lag_maps:
            multiply(_by_lag(self.all_lags), self.lag_maps[1], _by_lag(self.dtable))
        self.networks.backward(self.dtable, grads)


class AtPairs:
    """As `OnGrid`, for `DenseNetworks`, whose pivots may be any pairs."""

    def __init__(self, net: Mixture, scheme: Interpolation, lags: Array, pivots: Pivots) -> None:
        value, lag = np.divmod(pivots.chosen, len(lags))
        self.networks = DenseNetworks(net, scheme.nodes[value][None], lags[lag][None])
        self.dtable, self.shape = zeros(*self.networks.table.shape), (len(value), 1)
        weights = scheme.prefilter @ pivots.weights.reshape(len(scheme.nodes), -1)
        cells, members = scheme.size * len(lags), len(net.mixing)
        self.weights = _pad(weights.reshape(cells, -1), padded(cells), padded(len(value)))
        self.flat, self.lags = zeros(members, padded(cells)), len(lags)
        self.view = self.flat[:, :cells].reshape(members, scheme.size, -1).transpose(1, 0, 2)
        self.pivots = pivots

    def error(self, f: Array) -> float:
        predicted = self.pivots.weights @ f.reshape(-1, f.shape[2])[self.pivots.chosen]
        return max_row_error(predicted.reshape(f.shape) - f)

    def forward(self, c: Single) -> None:
        multiply_second_transposed(self.networks.forward()[0], self.weights, self.flat)
        c[..., : self.lags] = self.view

    def backward(self, dc: Single, grads: Weights) -> None:
        self.view[:] = dc[..., : self.lags]
        multiply(self.flat, self.weights, self.dtable[0])
        self.networks.backward(self.dtable, grads)


def _units(net: Mixture, values: Array, lags: Array) -> np.ndarray:
    """Each hidden unit's share of f, (values, lags, units)."""
    design = last_layer(net, values, lags)
    design = design.reshape(*design.shape[:3], net.mixing.shape[1], -1)[..., :-1]
    shares = design * net.output_weight.detach().numpy()[:, None, None]
    return shares.transpose(1, 2, 0, 3, 4).reshape(len(values), len(lags), -1)


def _evenly_spaced(points: Array, count: int) -> Array:
    return points[np.unique(np.linspace(0, len(points) - 1, count).round().astype(np.intp))]


def at_pivots(
    net: Mixture, scheme: Interpolation, lags: Array, f: Array, tolerance: float
) -> OnGrid | AtPairs:
    """Choose pivots that give `f` (nodes, lags, members) to a `max_row_error` of `tolerance`."""
    nodes = scheme.nodes
    if net.layout.input_layer != "concat":
        if len(nodes) * len(lags) > MOST_POINTS:
            return OnGrid(net, scheme, lags)
        pairs = choose(
            _units(net, nodes, lags),
            f.reshape(-1, f.shape[2]),
            _FEWEST_PAIRS,
            lambda errors: max_row_error(errors.reshape(f.shape)) <= tolerance,
        )
        if len(pairs.chosen) == len(pairs.weights):
            return OnGrid(net, scheme, lags)
        return AtPairs(net, scheme, lags, pairs)
    by_lag = choose(
        _units(net, _evenly_spaced(nodes, 8), lags).transpose(1, 0, 2),
        f.transpose(1, 0, 2),
        _FEWEST_ON_AN_AXIS,
        lambda errors: max_row_error(errors.transpose(1, 0, 2)) <= 0.7 * tolerance,
    )
    predicted = by_lag.weights @ f[:, by_lag.chosen]
    by_value = choose(
        _units(net, nodes, _evenly_spaced(lags, 4)),
        predicted,
        _FEWEST_ON_AN_AXIS,
        lambda errors: max_row_error(errors + f - predicted) <= tolerance,
    )
    return OnGrid(net, scheme, lags, by_value, by_lag)

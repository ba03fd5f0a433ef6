"""One network term of the tuned form: networks at nodes, then interpolation to the rows."""

import numpy as np
from numpy.typing import NDArray

from dgps.families import Array
from estimators.dlnam.cpu import lagsums
from estimators.dlnam.cpu.buffers import Weights, padded, zeros
from estimators.dlnam.cpu.dense import DenseNetworks
from estimators.dlnam.cpu.margins import MarginNetworks
from estimators.dlnam.cpu.simd import LINE
from estimators.dlnam.model import ROUGHNESS_GRID, Mixture
from estimators.dlnam.nodes import Interpolation, Single, interpolation_matrix
from estimators.dlnam.problem import Layout, NetworkInput

Rows = NDArray[np.intp] | None


def has_kernels(layout: Layout) -> bool:
    return layout.width % (2 * LINE if layout.input_layer == "concat" else LINE) == 0


def networks_at(net: Mixture, values: Array, lags: Array) -> MarginNetworks | DenseNetworks:
    kind = MarginNetworks if net.layout.input_layer == "concat" else DenseNetworks
    return kind(net, values, lags)


def row_sums(table: np.ndarray, scheme: Interpolation, ends: NDArray[np.intp]) -> Single:
    """Interpolate a table (nodes, lags, columns) and sum over each row's lags: (rows, columns)."""
    nodes, lags, columns = table.shape
    c = zeros(scheme.size, lags, padded(columns))
    c[..., :columns] = (scheme.prefilter @ table.reshape(nodes, -1)).reshape(-1, lags, columns)
    out = zeros(len(ends), padded(columns))
    lagsums.rows_forward(c, ends, scheme.first, scheme.weights, out)
    return out[:, :columns]


class NetworkTerm:
    """One network term of the predictor, evaluated at nodes and interpolated to the rows.

    On `count` equally spaced nodes, and on any data values that are to be their `own`.
    """

    def __init__(
        self,
        net: Mixture,
        data: NetworkInput,
        count: int,
        roughness: float,
        own: Array | None = None,
    ) -> None:
        self.net, self.data, self.count = net, data, count
        self.roughness = roughness if data.layout.is_surface else 0.0
        self.grads = Weights.of(net, lambda p: p.grad)
        series, self.ends = data.scaled.series, data.scaled.ends
        self.scheme = (Interpolation.spline if self.roughness else Interpolation.best)(
            series, count
        )
        if own is not None and len(own):
            self.scheme = self.scheme.exact_at(series, own)
        self.networks = networks_at(net, self.scheme.nodes, data.lags)
        self.lags, self.members = len(data.lags), len(net.mixing)
        shape = (self.scheme.size, *self.networks.table.shape[1:])
        self.c, self.dc = zeros(*shape), zeros(*shape)
        self.dtable = zeros(*self.networks.table.shape)
        self.to_grid = interpolation_matrix(count, np.linspace(0, 1, ROUGHNESS_GRID))

        # Where rows overlap in the series, each value is interpolated once for all its lags.
        self.overlapping = self.lags > 1 and len(series) < 2 * len(self.ends)
        if self.overlapping:
            self.line, self.dline = (zeros(self.members, len(series) + shape[2]) for _ in range(2))
        self.unbroken = bool((np.diff(self.ends) == 1).all())
        self.span = slice(self.ends[0], self.ends[-1] + 1)

    def forward(self, rows: Rows) -> Single:
        """The term's contribution to the predictor, (members, rows)."""
        table = self.networks.forward()
        if rows is not None or not self.overlapping:
            by_lag = table[..., : self.lags].transpose(0, 2, 1)
            return row_sums(by_lag, self.scheme, self.ends if rows is None else self.ends[rows]).T
        _matrix(self.c)[:] = self.scheme.prefilter @ _matrix(table)
        lagsums.series_forward(self.c, *self.scheme.by_interval, self.line)
        return self.line[:, self.span if self.unbroken else self.ends]

    def backward(self, slope: Single, rows: Rows) -> None:
        """Set the networks' gradients, from dloss/dcontribution (members, rows)."""
        scheme = self.scheme
        if rows is not None or not self.overlapping:
            dout = zeros(slope.shape[1], padded(self.members))
            dout[:, : self.members] = slope.T
            dc = zeros(len(self.c), self.lags, padded(self.members))
            ends = self.ends if rows is None else self.ends[rows]
            lagsums.rows_backward(dout, ends, scheme.first, scheme.weights, dc)
            self.dc[..., : self.lags] = dc[..., : self.members].transpose(0, 2, 1)
        else:
            if self.unbroken:
                self.dline[:, self.span] = slope
            else:
                for member, line in enumerate(self.dline):
                    line[:] = np.bincount(self.ends, slope[member], len(line))
            lagsums.series_backward(self.dline, *scheme.by_interval, self.dc)
        _matrix(self.dtable)[:] = scheme.prefilter.T @ _matrix(self.dc)
        if self.roughness:
            self.dtable[..., : self.lags] += self.penalty()[1]
        self.networks.backward(self.dtable, self.grads)

    def penalty(self) -> tuple[float, Array]:
        """The roughness penalty (see `model.roughness`) and its gradient in the table."""
        surface = np.tensordot(self.to_grid, self.networks.table[..., : self.lags], 1)
        value, slope = 0.0, np.zeros_like(surface)
        for axis in (0, 2):
            if (size := surface.shape[axis]) > 2:
                second = np.diff(surface, 2, axis)
                weight = self.roughness * (size - 1) ** 4 / second.size
                value += weight * float(np.sum(second**2))
                ends = [(2, 2) if k == axis else (0, 0) for k in range(3)]
                slope += 2 * weight * np.diff(np.pad(second, ends), 2, axis)
        return value, np.tensordot(self.to_grid.T, slope, 1)

    def midpoint_error(self) -> float:
        """The largest sum over lags of the absolute interpolation error, midway between nodes."""
        if self.scheme.exact:
            return 0.0
        nodes = self.scheme.nodes
        exact = networks_at(self.net, (nodes[1:] + nodes[:-1]) / 2, self.data.lags).forward()
        halfway = (np.arange(self.count - 1) + 0.5) / (self.count - 1)
        guess = np.tensordot(interpolation_matrix(self.count, halfway), self.networks.forward(), 1)
        return float(np.abs(guess - exact).sum(axis=2).max())


def _matrix(table: Single) -> Single:
    return table.reshape(len(table), -1)

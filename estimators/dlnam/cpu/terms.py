"""One network term of the tuned form: networks at nodes, then interpolation to the rows."""

import numpy as np
from numpy.typing import NDArray

from dgps.families import Array
from estimators.dlnam.cpu import lagsums
from estimators.dlnam.cpu.buffers import Weights, padded, zeros
from estimators.dlnam.cpu.networks import evaluate
from estimators.dlnam.cpu.pivots import AtPairs, OnGrid, at_pivots, worst_row
from estimators.dlnam.cpu.roughness import Roughness
from estimators.dlnam.model import Mixture
from estimators.dlnam.nodes import Interpolation, Single, interpolation_matrix
from estimators.dlnam.problem import NetworkInput

Rows = NDArray[np.intp] | None

_STRICTER = 6
"""Units that have kinks, or read both inputs, drift from their pivots and set training back."""


def row_sums(table: np.ndarray, scheme: Interpolation, ends: NDArray[np.intp]) -> Single:
    """Interpolate a table (nodes, lags, columns) and sum over each row's lags: (rows, columns)."""
    nodes, lags, columns = table.shape
    c = zeros(scheme.size, lags, padded(columns))
    c[..., :columns] = (scheme.prefilter @ table.reshape(nodes, -1)).reshape(-1, lags, columns)
    return _rows_forward(c, scheme, ends)[:, :columns]


def _rows_forward(c: Single, scheme: Interpolation, ends: NDArray[np.intp]) -> Single:
    out = zeros(len(ends), c.shape[2])
    lagsums.rows_forward(c, ends, scheme.first, scheme.weights, out)
    return out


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
        self.source: OnGrid | AtPairs = OnGrid(net, self.scheme, data.lags)
        self.on_pivots = False
        self.lags, self.members = len(data.lags), len(net.mixing)
        shape = (self.scheme.size, self.members, padded(self.lags))
        self.c, self.dc = zeros(*shape), zeros(*shape)
        self.penalty = (
            Roughness(self.roughness, count, self.lags, self.members) if self.roughness else None
        )

        # Where rows overlap in the series, each value is interpolated once for all its lags.
        self.overlapping = self.lags > 1 and len(series) < 2 * len(self.ends)
        if self.overlapping:
            self.line, self.dline = (zeros(self.members, len(series) + shape[2]) for _ in range(2))
        self.unbroken = bool((np.diff(self.ends) == 1).all())
        self.span = slice(self.ends[0], self.ends[-1] + 1)

    def forward(self, rows: Rows) -> Single:
        """The term's contribution to the predictor, (members, rows)."""
        self.source.forward(self.c)
        if rows is not None or not self.overlapping:
            by_lag = zeros(len(self.c), self.lags, padded(self.members))
            by_lag[..., : self.members] = self.c[..., : self.lags].transpose(0, 2, 1)
            ends = self.ends if rows is None else self.ends[rows]
            return _rows_forward(by_lag, self.scheme, ends)[:, : self.members].T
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
        if self.penalty:
            self.dc[..., : self.lags] += self.penalty.gradient(self.c[..., : self.lags])
        self.source.backward(self.dc, self.grads)

    def spline_error(self, f: Array) -> float:
        """The spline's `worst_row` midway between the nodes, at which the networks are `f`."""
        if self.scheme.exact:
            return 0.0
        nodes = self.scheme.nodes
        exact = evaluate(self.net, (nodes[1:] + nodes[:-1]) / 2, self.data.lags)
        halfway = (np.arange(self.count - 1) + 0.5) / (self.count - 1)
        return worst_row(np.tensordot(interpolation_matrix(self.count, halfway), f, 1) - exact)

    def at_nodes(self) -> Array:
        """The networks themselves, (nodes, lags, members)."""
        return evaluate(self.net, self.scheme.nodes, self.data.lags)

    def use_pivots(self, f: Array, tolerance: float) -> None:
        """Evaluate the networks at pivots only, chosen anew if they no longer give `f`."""
        layout = self.data.layout
        if layout.activation == "capped-relu" or (
            layout.is_surface and layout.input_layer != "concat"
        ):
            tolerance /= _STRICTER
        if not self.on_pivots or self.source.error(f) > tolerance:
            self.source = at_pivots(self.net, self.scheme, self.data.lags, f, 0.6 * tolerance)
        self.on_pivots = True

    def use_all_nodes(self) -> None:
        if self.on_pivots:
            self.source, self.on_pivots = OnGrid(self.net, self.scheme, self.data.lags), False

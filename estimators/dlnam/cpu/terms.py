"""One network term of the tuned form: networks at nodes, then interpolation to the rows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dgps import Exposure
from dgps.families import Array
from estimators.dlnam.cpu import lagsums
from estimators.dlnam.cpu.buffers import Weights, padded, zeros
from estimators.dlnam.cpu.networks import evaluate
from estimators.dlnam.cpu.pivots import AtPairs, OnGrid, at_pivots, max_row_error
from estimators.dlnam.cpu.roughness import Roughness
from estimators.dlnam.model import Model
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Interpolation, Single, interpolation_matrix
from estimators.dlnam.problem import NetworkInput

Rows = NDArray[np.intp] | None

_DRIFT_TOLERANCE_DIVISOR = 6
"""Units with kinks, or with both inputs, soon outgrow their pivots, and need a lower tolerance."""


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


class LagSums:
    """From spline coefficients (size, members, padded lags) to rows' sums over lags, and back."""

    def __init__(self, scheme: Interpolation, exposure: Exposure, members: int) -> None:
        self.scheme, self.ends, self.members = scheme, exposure.ends, members
        self.lags, values = len(exposure.lags), len(exposure.series)
        # Where rows overlap in the series, each value is interpolated once for all its lags.
        self.overlapping = self.lags > 1 and values < 2 * len(self.ends)
        if self.overlapping:
            self.line, self.dline = (zeros(members, values + padded(self.lags)) for _ in range(2))
        self.unbroken = bool((np.diff(self.ends) == 1).all())
        self.span = slice(self.ends[0], self.ends[-1] + 1)

    def forward(self, c: Single, rows: Rows = None) -> Single:
        """The sums, (members, rows)."""
        if rows is not None or not self.overlapping:
            by_lag = zeros(len(c), self.lags, padded(self.members))
            by_lag[..., : self.members] = c[..., : self.lags].transpose(0, 2, 1)
            ends = self.ends if rows is None else self.ends[rows]
            return _rows_forward(by_lag, self.scheme, ends)[:, : self.members].T
        lagsums.series_forward(c, self.lags, *self.scheme.by_interval, self.line)
        return self.line[:, self.span if self.unbroken else self.ends]

    def backward(self, slope: Single, dc: Single, rows: Rows = None) -> None:
        """Set dloss/dc, from dloss/dsums."""
        scheme = self.scheme
        if rows is not None or not self.overlapping:
            dout = zeros(slope.shape[1], padded(self.members))
            dout[:, : self.members] = slope.T
            by_lag = zeros(len(dc), self.lags, padded(self.members))
            ends = self.ends if rows is None else self.ends[rows]
            lagsums.rows_backward(dout, ends, scheme.first, scheme.weights, by_lag)
            dc[..., : self.lags] = by_lag[..., : self.members].transpose(0, 2, 1)
            return
        if self.unbroken:
            self.dline[:, self.span] = slope
        else:
            for member, line in enumerate(self.dline):
                line[:] = np.bincount(self.ends, slope[member], len(line))
        lagsums.series_backward(self.dline, self.lags, *scheme.by_interval, dc)


class NodeTable:
    """A network's spline coefficients `c` on the nodes of a `scheme`, with their gradients `dc`."""

    def __init__(self, net: Mixture, data: NetworkInput, scheme: Interpolation) -> None:
        self.net, self.data, self.scheme = net, data, scheme
        self.grads = Weights.of(net, lambda p: p.grad)
        self.source: OnGrid | AtPairs = OnGrid(net, scheme, data.lags)
        self.on_pivots = False
        shape = (scheme.size, len(net.mixing), padded(len(data.lags)))
        self.c, self.dc = zeros(*shape), zeros(*shape)

    def fill(self) -> None:
        """Set `c` from the network."""
        self.source.forward(self.c)

    def set_gradients(self) -> None:
        """Set the network's gradients from `dc`."""
        self.source.backward(self.dc, self.grads)

    def spline_error(self, f: Array) -> float:
        """The spline's `max_row_error` midway between the nodes, at which the networks are `f`."""
        if self.scheme.exact:
            return 0.0
        nodes, count = self.scheme.nodes, len(f)
        exact = evaluate(self.net, (nodes[1:] + nodes[:-1]) / 2, self.data.lags)
        halfway = (np.arange(count - 1) + 0.5) / (count - 1)
        return max_row_error(np.tensordot(interpolation_matrix(count, halfway), f, 1) - exact)

    def at_nodes(self) -> Array:
        """The networks themselves, (nodes, lags, members)."""
        return evaluate(self.net, self.scheme.nodes, self.data.lags)

    def choose_points(self, f: Array, tolerance: float | None) -> None:
        """Run the networks at pivots that give `f` to a `tolerance`; with None, at all nodes."""
        layout = self.data.layout
        if tolerance is None or not layout.hidden_layers:
            if self.on_pivots:
                self.source, self.on_pivots = OnGrid(self.net, self.scheme, self.data.lags), False
            return
        if layout.activation == "capped-relu" or (
            layout.is_surface and layout.input_layer != "concat"
        ):
            tolerance /= _DRIFT_TOLERANCE_DIVISOR
        if not self.on_pivots or self.source.error(f) > tolerance:
            self.source = at_pivots(self.net, self.scheme, self.data.lags, f, 0.6 * tolerance)
        self.on_pivots = True


class Term:
    """One network term of all the parts: networks at nodes, interpolated to each part's rows.

    It has `count` equally spaced nodes, and a further node at each of any `exact` data values.
    `c` and `dc` hold each part's spline coefficients and their gradients. This class is for one
    network and one part; a subclass says how its networks make up each part's coefficients.
    """

    def __init__(self, model: Model, name: str, count: int, exact: Array | None = None) -> None:
        self.data, self.count = model.parts.networks[name], count
        self.lags, members = len(self.data.lags), model.settings.members
        roughness = model.settings.roughness if self.data.layout.is_surface else 0.0
        self.penalty = Roughness(roughness, count, self.lags, members) if roughness else None
        series = self.data.scaled.series
        plain = (Interpolation.spline if roughness else Interpolation.best)(series, count)

        def scheme_for(values: Array) -> Interpolation:
            scheme = plain if values is series else plain.of(values)
            return scheme if exact is None or not len(exact) else scheme.exact_at(values, exact)

        self.scheme = scheme_for(series)
        self.tables = [NodeTable(net, self.data, self.scheme) for net in self.networks(model, name)]
        inputs = [problem.networks[name].scaled for problem in model.problems]
        self.sums = [LagSums(scheme_for(x.series), x, members) for x in inputs]
        self.c: Sequence[Single] = [self.tables[0].c]
        self.dc: Sequence[Single] = [self.tables[0].dc]

    def networks(self, model: Model, name: str) -> list[Mixture]:
        return [model.networks[name]]

    def fill(self) -> None:
        """Set `c` from the networks."""
        self.tables[0].fill()

    def set_gradients(self, shares: Single) -> None:
        """Set the networks' gradients from `dc`, where each part counts for its share."""
        self.tables[0].set_gradients()

    def forward(self, rows: Sequence[Rows]) -> list[Single]:
        """The term's contribution to each part's predictor on its `rows`, (members, rows)."""
        self.fill()
        return list(map(LagSums.forward, self.sums, self.c, rows))

    def backward(self, slopes: Sequence[Single], rows: Sequence[Rows], shares: Single) -> None:
        """Set the networks' gradients, from each part's dloss/dcontribution (members, rows)."""
        for part, sums in enumerate(self.sums):
            sums.backward(slopes[part], self.dc[part], rows[part])
            if self.penalty:
                gradient = self.penalty.gradient(self.c[part][..., : self.lags])
                self.dc[part][..., : self.lags] += gradient
        self.set_gradients(shares)

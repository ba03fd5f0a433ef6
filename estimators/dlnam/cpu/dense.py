"""Networks whose first layer mixes value and lag, so that they must be run at every pair.

Their first layer is affine in the inputs, z = value * slopes[0] + lag * slopes[1] + offset.
"""

from typing import NamedTuple

import numpy as np

from dgps.families import Array
from estimators.dlnam.cpu.activations import CODES, activate
from estimators.dlnam.cpu.buffers import Weights, padded, zeros
from estimators.dlnam.cpu.mixing import add_to_table, backpropagate
from estimators.dlnam.cpu.products import (
    multiply,
    multiply_first_transposed,
    multiply_second_transposed,
)
from estimators.dlnam.cpu.simd import LANES, load, scalar, splat, store, total
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Single
from estimators.jit import bare

# Points go through all layers in blocks that stay in the cache.
_BLOCK = 60


class _Work(NamedTuple):
    """`h` and `slope` are each layer's activation and its derivative, (nets, layers, P, d).

    `out` is each subnetwork's output, and `g` the loss's gradient in one of them. `affine` has the
    first layer's two slopes and its offset. `dz` and `square` are scratch for one block of points.
    """

    h: Single
    slope: Single
    out: Single
    g: Single
    dz: Single
    square: Single
    affine: Single
    daffine: Single


class DenseNetworks:
    """The networks at the points that `values` and `lags` give, broadcast to (rows, columns)."""

    def __init__(self, net: Mixture, values: Array, lags: Array) -> None:
        self.layout, self.weights = net.layout, Weights.of(net, lambda p: p.data)
        self.kind = CODES[net.layout.activation]
        self.points = np.stack(np.broadcast_arrays(values, lags), -1).astype(np.float32)
        nets, d, grid = len(self.weights.mixing), net.layout.width, self.points.shape[:2]
        layers = (nets, net.layout.hidden_layers + 1, grid[0] * grid[1], d)
        self.table = zeros(grid[0], len(net.mixing), padded(grid[1]))
        self.work = _Work(
            h=zeros(*layers),
            slope=zeros(*layers),
            out=zeros(nets, *grid),
            g=zeros(*grid),
            dz=zeros(2, _BLOCK, d),
            square=zeros(d, d),
            affine=zeros(nets, 3, d),
            daffine=zeros(nets, 3, d),
        )

    def move_to(self, values: Array) -> None:
        self.points[: len(values), :, 0] = values[:, None]

    def forward(self) -> Single:
        """The members' functions, (values, members, padded lags)."""
        w, affine = self.weights, self.work.affine
        slopes = affine[:, : w.input_weight.shape[1]]
        if self.layout.input_layer == "linear":
            slopes[:], affine[:, 2:] = w.input_weight, w.input_bias
        else:
            slopes[:] = np.exp(w.input_weight)
            affine[:, 2] = -(slopes * w.input_bias).sum(1)
        _forward(w, self.work, self.points, self.kind, self.table)
        return self.table

    def features(self) -> Single:
        """The last hidden layer, (nets, points, d)."""
        self.forward()
        return self.work.h[:, -1]

    def backward(self, dtable: Single, grads: Weights) -> None:
        w, inputs = self.weights, self.weights.input_weight.shape[1]
        _backward(w, grads, self.work, self.points, dtable)
        slopes = self.work.affine[:, :inputs]
        dslopes, doffset = self.work.daffine[:, :inputs], self.work.daffine[:, 2:]
        if self.layout.input_layer == "linear":
            grads.input_weight[:], grads.input_bias[:] = dslopes, doffset
            return
        grads.input_weight[:] = slopes * (dslopes - doffset * w.input_bias)
        dbias = -slopes * doffset
        shared = self.layout.input_layer == "shared-bias"
        grads.input_bias[:] = dbias.sum(2, keepdims=True) if shared else dbias


@bare
def _forward(w: Weights, work: _Work, points: Single, kind: int, table: Single) -> None:
    nets, layers, count, d = work.h.shape
    table[:] = 0
    for net in range(nets):
        affine, out = work.affine[net], work.out[net].reshape(count)
        for start in range(0, count, _BLOCK):
            stop = min(start + _BLOCK, count)
            h, slope = work.h[net, 0], work.slope[net, 0]
            for p in range(start, stop):
                x, lag = scalar(points, 2 * p), scalar(points, 2 * p + 1)
                for k in range(0, d, LANES):
                    z = x * load(affine, k) + (lag * load(affine, d + k) + load(affine, 2 * d + k))
                    value, derivative = activate(z, kind)
                    store(h, p * d + k, value)
                    store(slope, p * d + k, derivative)
            for layer in range(1, layers):
                product = work.dz[0, : stop - start]
                multiply(h[start:stop], w.hidden_weight[net, layer - 1], product)
                h, slope = work.h[net, layer], work.slope[net, layer]
                bias = w.hidden_bias[net, layer - 1]
                for p in range(start, stop):
                    for k in range(0, d, LANES):
                        z = load(product, (p - start) * d + k) + load(bias, k)
                        value, derivative = activate(z, kind)
                        store(h, p * d + k, value)
                        store(slope, p * d + k, derivative)
            for p in range(start, stop):
                weighted_sum = splat(0.0)
                for k in range(0, d, LANES):
                    weighted_sum += load(h, p * d + k) * load(w.output_weight, net * d + k)
                out[p] = total(weighted_sum)
        add_to_table(w, net, work.out[net], table)


@bare
def _backward(w: Weights, dw: Weights, work: _Work, points: Single, dtable: Single) -> None:
    nets, layers, count, d = work.h.shape
    dw.hidden_weight.fill(0)
    dw.hidden_bias.fill(0)
    work.daffine.fill(0)
    for net in range(nets - 1, -1, -1):
        backpropagate(w, dw, net, work.out[net], dtable, work.g)
        multiply(work.g.reshape(1, count), work.h[net, layers - 1], dw.output_weight[net : net + 1])
        for start in range(0, count, _BLOCK):
            rows = min(_BLOCK, count - start)
            dz, spare = work.dz[0, :rows], work.dz[1, :rows]
            for p in range(rows):
                g = scalar(work.g, start + p)
                for k in range(0, d, LANES):
                    store(dz, p * d + k, g * load(w.output_weight, net * d + k))
            for layer in range(layers - 1, 0, -1):
                slope, dbias = work.slope[net, layer, start:], dw.hidden_bias[net, layer - 1]
                for p in range(rows):
                    for k in range(0, d, LANES):
                        delta = load(dz, p * d + k) * load(slope, p * d + k)
                        store(dz, p * d + k, delta)
                        store(dbias, k, load(dbias, k) + delta)
                multiply_first_transposed(
                    work.h[net, layer - 1, start : start + rows], dz, work.square
                )
                dweight = dw.hidden_weight[net, layer - 1]
                for at in range(0, d * d, LANES):
                    store(dweight, at, load(dweight, at) + load(work.square, at))
                multiply_second_transposed(dz, w.hidden_weight[net, layer - 1], spare)
                dz, spare = spare, dz
            slope, daffine = work.slope[net, 0, start:], work.daffine[net]
            for k in range(0, d, LANES):
                by_value, by_lag, by_offset = splat(0.0), splat(0.0), splat(0.0)
                for p in range(rows):
                    delta = load(dz, p * d + k) * load(slope, p * d + k)
                    by_value += scalar(points, 2 * (start + p)) * delta
                    by_lag += scalar(points, 2 * (start + p) + 1) * delta
                    by_offset += delta
                for row, part in enumerate((by_value, by_lag, by_offset)):
                    store(daffine, row * d + k, load(daffine, row * d + k) + part)

"""Surface networks with the concatenated ExU layer, evaluated through their two margins.

Half of the first layer's units read the value, and half the lag. So the hidden layer's input is
z = a(value) + b(lag), and for G values and L lags its matrix product has G + L rows, not G * L.
"""

from typing import NamedTuple

import numpy as np

from dgps.families import Array
from estimators.dlnam.cpu import pairs
from estimators.dlnam.cpu.activations import CODES, MISH, activate
from estimators.dlnam.cpu.buffers import Weights, padded, zeros
from estimators.dlnam.cpu.mixing import add_to_table, backpropagate
from estimators.dlnam.cpu.products import (
    multiply,
    multiply_first_transposed,
    multiply_second_transposed,
)
from estimators.dlnam.cpu.simd import LANES, LINE, exp, load, splat, store
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Single
from estimators.jit import Direct, bare


class _Work(NamedTuple):
    """Rows are the G values, then the L lags. The first six are kept for each subnetwork.

    `h` and `slope` are the first layer's activation and its derivative, `z` has a and b, and `e`
    is exp(z). `product_form` says whether the fast Mish loops of `pairs` gave the output `out`.
    """

    h: Single
    slope: Single
    z: Single
    e: Single
    out: Single
    product_form: np.ndarray
    weighted: Single
    lanes: Single
    g: Single
    sums: Single
    dz: Single
    dh: Single


class MarginNetworks:
    def __init__(self, net: Mixture, values: Array, lags: Array) -> None:
        self.weights, self.kind = Weights.of(net, lambda p: p.data), CODES[net.layout.activation]
        self.points = np.r_[values, lags].astype(np.float32)
        nets, rows, d = len(self.weights.mixing), len(self.points), net.layout.width
        grid = (len(values), len(lags))
        self.table = zeros(len(values), len(net.mixing), padded(len(lags)))
        self._forward, self._backward = Direct(_forward), Direct(_backward)
        self.work = _Work(
            h=zeros(nets, rows, d // 2),
            slope=zeros(nets, rows, d // 2),
            z=zeros(nets, rows, d),
            e=zeros(nets, rows, d),
            out=zeros(nets, *grid),
            product_form=np.zeros(nets, dtype=np.bool_),
            weighted=zeros(rows, d + LINE),
            lanes=zeros(len(lags), LANES),
            g=zeros(*grid),
            sums=zeros(rows),
            dz=zeros(rows, d),
            dh=zeros(rows, d // 2),
        )

    def move_to(self, values: Array) -> None:
        self.points[: len(values)] = values

    def forward(self) -> Single:
        """The members' surfaces, (values, members, padded lags)."""
        self._forward(self.weights, self.work, self.points, self.kind, self.table)
        return self.table

    def features(self) -> Single:
        """The last hidden layer, (nets, values, lags, d)."""
        self.forward()
        hidden = np.empty((*self.work.out.shape, self.work.z.shape[2]), dtype=np.float32)
        for z, out in zip(self.work.z, hidden, strict=True):
            pairs.activations(z, self.kind, out)
        return hidden

    def backward(self, dtable: Single, grads: Weights) -> None:
        self._backward(self.weights, grads, self.work, self.points, self.kind, dtable)


@bare
def _forward(w: Weights, work: _Work, points: Single, kind: int, table: Single) -> None:
    values, rows, d = len(table), len(points), w.output_weight.shape[1]
    half = d // 2
    table[:] = 0
    for net in range(len(w.mixing)):
        h, slope, z, out = work.h[net], work.slope[net], work.z[net], work.out[net]
        for first, last, units in ((0, values, 0), (values, rows, half)):
            for k in range(0, half, LANES):
                scale = exp(load(w.input_weight, net * d + units + k))
                location = load(w.input_bias, net * d + units + k)
                for row in range(first, last):
                    value, derivative = activate(scale * (points[row] - location), kind)
                    store(h, row * half + k, value)
                    store(slope, row * half + k, derivative)
            multiply(h[first:last], w.hidden_weight[net, 0, units : units + half], z[first:last])
        for row in range(values, rows):
            for k in range(0, d, LANES):
                store(z, row * d + k, load(z, row * d + k) + load(w.hidden_bias, net * d + k))
        work.product_form[net] = kind == MISH and pairs.exponentiate(z, work.e[net])
        if work.product_form[net]:
            e, ahead = work.e[net], w.hidden_weight[(net + 1) % len(w.mixing)]
            pairs.mish_forward(z, e, w.output_weight[net], work.weighted, work.lanes, out, ahead)
        else:
            pairs.general_forward(z, w.output_weight[net], kind, out)
        add_to_table(w, net, out, table)


@bare
def _backward(
    w: Weights, dw: Weights, work: _Work, points: Single, kind: int, dtable: Single
) -> None:
    values, rows, d = len(dtable), len(points), w.output_weight.shape[1]
    half = d // 2
    g, sums, dz, dh = work.g, work.sums, work.dz, work.dh
    # Backwards, because the last subnetwork's arrays are the ones still in the cache.
    for net in range(len(w.mixing) - 1, -1, -1):
        h, slope, z = work.h[net], work.slope[net], work.z[net]
        backpropagate(w, dw, net, work.out[net], dtable, g)
        output, doutput = w.output_weight[net], dw.output_weight[net]
        if work.product_form[net]:
            sums[:] = 0
            for i in range(values):
                row_sum = np.float32(0)
                for lag in range(rows - values):
                    row_sum += g[i, lag]
                    sums[values + lag] += g[i, lag]
                sums[i] = row_sum
            pairs.mish_backward(z, work.e[net], output, g, sums, dz, doutput, w.hidden_weight[net])
        else:
            pairs.general_backward(z, output, kind, g, dz, doutput)
        for k in range(0, d, LANES):
            dbias = splat(0.0)
            for row in range(values, rows):
                dbias += load(dz, row * d + k)
            store(dw.hidden_bias, net * d + k, dbias)
        for first, last, units in ((0, values, 0), (values, rows, half)):
            multiply_first_transposed(
                h[first:last], dz[first:last], dw.hidden_weight[net, 0, units : units + half]
            )
            multiply_second_transposed(
                dz[first:last], w.hidden_weight[net, 0, units : units + half], dh[first:last]
            )
            for k in range(0, half, LANES):
                at = net * d + units + k
                location, dinput_sum, moment = load(w.input_bias, at), splat(0.0), splat(0.0)
                for row in range(first, last):
                    dinput = load(dh, row * half + k) * load(slope, row * half + k)
                    dinput_sum += dinput
                    moment += dinput * (points[row] - location)
                scale = exp(load(w.input_weight, at))
                store(dw.input_weight, at, scale * moment)
                store(dw.input_bias, at, 0.0 - scale * dinput_sum)

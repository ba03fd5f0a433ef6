"""The mixture of subnetworks, forwards and backwards, for one subnetwork at a time.

A table is (values, members, padded lags).
"""

from estimators.dlnam.cpu.buffers import Weights
from estimators.dlnam.cpu.simd import LANES, load, splat, store, total
from estimators.dlnam.nodes import Single
from estimators.jit import bare, inline


@inline
def add_to_table(w: Weights, net: int, out: Single, table: Single) -> None:
    """table[member] += mixing * (out + output bias), for out (values, lags)."""
    member = net // (len(w.mixing) // table.shape[1])
    mixing, bias = w.mixing[net], w.output_bias[net]
    for i in range(out.shape[0]):
        for lag in range(out.shape[1]):
            table[i, member, lag] += mixing * (out[i, lag] + bias)


@inline
def backpropagate(
    w: Weights, dw: Weights, net: int, out: Single, dtable: Single, g: Single
) -> None:
    """Set g = dloss/dout, and the gradients of the mixing weight and the output bias."""
    member = net // (len(w.mixing) // dtable.shape[1])
    mixing, bias = w.mixing[net], w.output_bias[net]
    slope_sum, weighted_sum = 0.0, 0.0
    for i in range(out.shape[0]):
        for lag in range(out.shape[1]):
            slope = dtable[i, member, lag]
            g[i, lag] = mixing * slope
            slope_sum += slope
            weighted_sum += slope * (out[i, lag] + bias)
    dw.mixing[net], dw.output_bias[net] = weighted_sum, mixing * slope_sum


@bare
def mix(unmixed: Single, mixing: Single, scale: Single, out: Single) -> None:
    """Each outcome's table, `out[o]`, as a weighted sum of the subnetworks' tables.

    `unmixed` is (values, members * subnetworks, padded lags), already multiplied by `scale`.
    """
    outcomes, members, nets = mixing.shape
    values, _, lags = unmixed.shape
    out.fill(0)
    for o in range(outcomes):
        for net in range(members * nets):
            b, s = net // nets, net % nets
            factor = splat(mixing[o, b, s] / scale[b, s])
            for i in range(values):
                at, to = (i * members * nets + net) * lags, ((o * values + i) * members + b) * lags
                for k in range(0, lags, LANES):
                    store(out, to + k, load(out, to + k) + factor * load(unmixed, at + k))


@bare
def unmix(
    unmixed: Single,
    mixing: Single,
    scale: Single,
    dout: Single,
    weights: Single,
    dunmixed: Single,
    dmixing: Single,
) -> None:
    """The gradients of `mix`'s inputs, from each outcome's `dout` times its weight."""
    outcomes, members, nets = mixing.shape
    values, _, lags = unmixed.shape
    dunmixed.fill(0)
    for o in range(outcomes):
        for net in range(members * nets):
            b, s = net // nets, net % nets
            factor, dot = splat(weights[o] * mixing[o, b, s] / scale[b, s]), splat(0.0)
            for i in range(values):
                at, to = (i * members * nets + net) * lags, ((o * values + i) * members + b) * lags
                for k in range(0, lags, LANES):
                    slope = load(dout, to + k)
                    store(dunmixed, at + k, load(dunmixed, at + k) + factor * slope)
                    dot += slope * load(unmixed, at + k)
            dmixing[o, b, s] = weights[o] * total(dot) / scale[b, s]

"""The mixture of subnetworks, forwards and backwards, for one subnetwork at a time.

A table is (values, members, padded lags).
"""

from estimators.dlnam.cpu.buffers import Weights
from estimators.dlnam.nodes import Single
from estimators.jit import bare


@bare
def add_to_table(w: Weights, net: int, out: Single, table: Single) -> None:
    """table[member] += mixing * (out + output bias), for out (values, lags)."""
    member = net // (len(w.mixing) // table.shape[1])
    mixing, bias = w.mixing[net], w.output_bias[net]
    for i in range(out.shape[0]):
        for lag in range(out.shape[1]):
            table[i, member, lag] += mixing * (out[i, lag] + bias)


@bare
def upstream(w: Weights, dw: Weights, net: int, out: Single, dtable: Single, g: Single) -> None:
    """Set g = dloss/dout, and the gradients of the mixing weight and the output bias."""
    member = net // (len(w.mixing) // dtable.shape[1])
    mixing, bias = w.mixing[net], w.output_bias[net]
    plain, weighted = 0.0, 0.0
    for i in range(out.shape[0]):
        for lag in range(out.shape[1]):
            slope = dtable[i, member, lag]
            g[i, lag] = mixing * slope
            plain += slope
            weighted += slope * (out[i, lag] + bias)
    dw.mixing[net], dw.output_bias[net] = weighted, mixing * plain

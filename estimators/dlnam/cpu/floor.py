"""A floor under the tuned form's time, from its operation count and this core's rates."""

import timeit

import numpy as np

from estimators.dlnam.cpu.buffers import padded, zeros
from estimators.dlnam.cpu.simd import LANES, splat, total
from estimators.dlnam.nodes import ORDER
from estimators.dlnam.settings import DLNAMSettings
from estimators.jit import kernel

# Vector instructions for each element, forwards and backwards; a multiply-add counts as one.
_PAIR, _EXU_UNIT, _EXPONENTIAL, _ADAMW = 8 + 13, 30, 12, 13


@kernel
def _multiply_adds(rounds: int, x: float) -> float:
    """A loop of multiply-adds, to measure their peak rate.

    Eight independent chains, which is enough to keep the multipliers busy.
    """
    a, b, c, d = splat(x), splat(2 * x), splat(3 * x), splat(4 * x)
    e, f, g, h = splat(5 * x), splat(6 * x), splat(7 * x), splat(8 * x)
    for _ in range(rounds):
        a, b, c, d = a * x + x, b * x + x, c * x + x, d * x + x
        e, f, g, h = e * x + x, f * x + x, g * x + x, h * x + x
    return float(total(a + b + c + d + e + f + g + h))


def floor(settings: DLNAMSettings, rows: int, lags: int, nodes: float) -> dict[str, float]:
    """The least time that training's arithmetic could take at this core's peak rates.

    For one exposure under the concatenated layer, at a mean of `nodes` nodes.
    """
    left, right, out = zeros(60, 128), zeros(128, 128), zeros(60, 128)
    left[:], right[:] = 1, 1
    matrix_rate = (
        100 * 2 * 60 * 128**2 / min(timeit.repeat(lambda: np.dot(left, right, out), number=100))
    )
    vector_rate = 8 * LANES * 1e6 / min(timeit.repeat(lambda: _multiply_adds(10**6, 0.5), number=1))

    nets, d, points = settings.members * settings.subnetworks, settings.width, nodes + lags
    flops = 3 * nets * points * d * d
    each_net = d * (
        _PAIR * nodes * lags + (_EXU_UNIT / 2 + _EXPONENTIAL) * points + _ADAMW * (d + 4)
    )
    operations = nets * each_net + 2 * ORDER * rows * padded(lags) * settings.members
    return {
        "mean nodes": nodes,
        "matrix Mflop a step": flops / 1e6,
        "vector Mop a step": operations / 1e6,
        "matrix rate, Gflop/s": matrix_rate / 1e9,
        "vector rate, Gop/s": vector_rate / 1e9,
        "floor, s": settings.epochs * (flops / matrix_rate + operations / vector_rate),
    }

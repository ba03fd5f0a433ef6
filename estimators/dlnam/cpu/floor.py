"""A lower bound on the tuned form's training time, from its operations and this core's rates."""

import math
import timeit
from collections.abc import Sequence

from estimators.dlnam.cpu.buffers import padded, zeros
from estimators.dlnam.cpu.products import multiply
from estimators.dlnam.cpu.simd import LANES, splat, total
from estimators.dlnam.nodes import ORDER, Single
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


@kernel
def _products(rounds: int, left: Single, right: Single, out: Single) -> None:
    for _ in range(rounds):
        multiply(left, right, out)


def floor(
    settings: DLNAMSettings, rows: int, lags: int, points: Sequence[float]
) -> dict[str, float]:
    """The least time that training's arithmetic could take at this core's peak rates.

    For one exposure under the concatenated layer, whose networks run on average at `points`
    values and lags.
    """
    matrices = zeros(24, 64), zeros(64, 64), zeros(24, 64)
    seconds = min(timeit.repeat(lambda: _products(1000, *matrices), number=1, repeat=20))
    matrix_rate = 1000 * 2 * 24 * 64**2 / seconds
    vector_rate = 8 * LANES * 1e6 / min(timeit.repeat(lambda: _multiply_adds(10**6, 0.5), number=1))

    nets, d, margins = settings.members * settings.subnetworks, settings.width, sum(points)
    flops = 3 * nets * margins * d * d
    operations_per_net = d * (
        _PAIR * math.prod(points) + (_EXU_UNIT / 2 + _EXPONENTIAL) * margins + _ADAMW * (d + 4)
    )
    operations = nets * operations_per_net + 2 * ORDER * rows * padded(lags) * settings.members
    return {
        "mean nodes": points[0],
        "mean lags": points[1],
        "matrix Mflop a step": flops / 1e6,
        "vector Mop a step": operations / 1e6,
        "matrix rate, Gflop/s": matrix_rate / 1e9,
        "vector rate, Gop/s": vector_rate / 1e9,
        "floor, s": settings.epochs * (flops / matrix_rate + operations / vector_rate),
    }

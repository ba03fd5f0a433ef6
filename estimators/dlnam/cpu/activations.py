"""Activation functions and their derivatives, on vectors."""

from typing import get_args

from estimators.dlnam.cpu.simd import Vector, clamp, exp, where_less
from estimators.dlnam.settings import Activation
from estimators.jit import inline

CODES: dict[str, int] = {name: code for code, name in enumerate(get_args(Activation))}
MISH, SILU = CODES["mish"], CODES["silu"]


@inline
def activate(z: Vector, kind: int) -> tuple[Vector, Vector]:
    """The value and the derivative.

    Mish(z) = z t with t = m / (m + 2), m = e (e + 2) and e = exp(z), and
    dt/dz = 4 e (e + 1) / (m + 2)^2. Beyond the clamp, t is 0 or 1 to single precision.
    """
    if kind == MISH:
        e = exp(clamp(z, -30.0, 16.0))
        m = e * (e + 2.0)
        r = 1.0 / (m + 2.0)
        t = m * r
        return z * t, t + (z * r) * (e * e + e) * (4.0 * r)
    if kind == SILU:
        t = 1.0 / (1.0 + exp(clamp(0.0 - z, -30.0, 30.0)))
        return z * t, t + z * t * (1.0 - t)
    return clamp(z, 0.0, 1.0), where_less(0.0, z, where_less(z, 1.0, 1.0, 0.0), 0.0)

"""The inner loops over all pairs of G values and L lags, for one subnetwork.

`z` is (G + L, d): the rows a(value), then the rows b(lag). The subnetwork's output is
out[i, l] = sum over h of w[h] * activation(a[i, h] + b[l, h]). Nothing of size G * L * d is stored.

For Mish, with s = 1 + exp(a) exp(b) and r = 1 / (s^2 + 1):
    Mish(z) = z - 2 z r        Mish'(z) = 1 + 4 r (z (1 - r (s + 1)) - 1 / 2)
so the loops need one division and no exponential. That holds while exp(a) and exp(b) are finite;
large and opposed a and b go through the general loops instead.

The forward loops are functions of their own. Spliced into their caller, they make it 40% slower.
"""

from estimators.dlnam.cpu.activations import activate
from estimators.dlnam.cpu.simd import (
    LANES,
    LINE,
    Vector,
    exp,
    load,
    prefetch,
    scalar,
    splat,
    store,
    total,
    where_less,
)
from estimators.dlnam.nodes import Single
from estimators.jit import bare, helper, inline, spliced

_SAFE = 60.0
# Here r is zero to single precision, and a product of two values of s^2 is still finite.
_SATURATED = 1e7


@helper
def exponentiate(z: Single, e: Single) -> bool:
    """Set e = exp(z), and say whether the product form is safe."""
    peak = splat(0.0)
    for at in range(0, z.size, LANES):
        x = load(z, at)
        store(e, at, exp(x))
        peak = where_less(peak, x * x, x * x, peak)
    return bool(total(where_less(peak, _SAFE * _SAFE, 0.0, 1.0)) == 0)


@inline
def _prefetch_part(array: Single, part: int, lines: int) -> None:
    for line in range(part * lines, min((part + 1) * lines, array.size // LINE)):
        prefetch(array, line * LINE)


@helper
def mish_forward(
    z: Single,
    e: Single,
    w: Single,
    weighted: Single,
    sums: Single,
    out: Single,
    ahead: Single,
) -> None:
    """Sum each pair's weighted Mish units, from the margins' exponentials.

    Two units share a division: n1 / d1 + n2 / d2 = (n1 d2 + n2 d1) / (d1 d2). `weighted` and
    `sums` are scratch. These loops need little memory, so they fetch the array `ahead` meanwhile.
    """
    values, lags = out.shape
    d = z.shape[1]
    # Each row of `weighted` is w z, followed by its sum over the units, lane by lane.
    wide, lines = d + LINE, ahead.size * 2 * LANES // (LINE * d * values) + 1
    for row in range(values + lags):
        linear = splat(0.0)
        for h in range(0, d, LANES):
            x = load(w, h) * load(z, row * d + h)
            store(weighted, row * wide + h, x)
            linear += x
        store(weighted, row * wide + d, linear)
    for i in range(values):
        for lag in range(lags):
            both = load(weighted, i * wide + d) + load(weighted, (values + lag) * wide + d)
            store(sums, lag * LANES, -0.5 * both)
        for h in range(0, d, 2 * LANES):
            _prefetch_part(ahead, (i * d + h) // (2 * LANES), lines)
            k = h + LANES
            e1, e2 = load(e, i * d + h), load(e, i * d + k)
            w1, w2 = load(weighted, i * wide + h), load(weighted, i * wide + k)
            for lag in range(lags):
                b, wb = (values + lag) * d, (values + lag) * wide
                s1, s2 = e1 * load(e, b + h) + 1.0, e2 * load(e, b + k) + 1.0
                s1 = where_less(s1, _SATURATED, s1, _SATURATED)
                s2 = where_less(s2, _SATURATED, s2, _SATURATED)
                d1, d2 = s1 * s1 + 1.0, s2 * s2 + 1.0
                n1, n2 = w1 + load(weighted, wb + h), w2 + load(weighted, wb + k)
                store(sums, lag * LANES, load(sums, lag * LANES) + (n1 * d2 + n2 * d1) / (d1 * d2))
        for lag in range(lags):
            out[i, lag] = -2 * total(load(sums, lag * LANES))


@inline
def _pair_slopes(z: Vector, half: Vector, upstream: float) -> tuple[Vector, Vector]:
    """4 g z r and 2 g (Mish'(z) - 1), from half = s / 2 and the upstream gradient g."""
    half = where_less(half, _SATURATED, half, _SATURATED)
    r4 = 1.0 / (half * half + 0.25)
    scaled = upstream * r4
    first = scaled * z
    return first, first * (2.0 - r4 * (half + 0.5)) - scaled


@spliced
def mish_backward(
    z: Single,
    e: Single,
    w: Single,
    g: Single,
    sums: Single,
    dz: Single,
    dw: Single,
    ahead: Single,
) -> None:
    """From g = dloss/dout (G, L), and its row then column `sums`, to dloss/dz and dloss/dw."""
    values, lags = g.shape
    d = z.shape[1]
    lines = ahead.size * 2 * LANES // (LINE * d * values) + 1
    dz[values:] = 0
    for h in range(0, d, 2 * LANES):
        k, by_weight1, by_weight2 = h + LANES, splat(0.0), splat(0.0)
        for i in range(values):
            _prefetch_part(ahead, h // (2 * LANES) * values + i, lines)
            a1, a2 = load(z, i * d + h), load(z, i * d + k)
            e1, e2 = 0.5 * load(e, i * d + h), 0.5 * load(e, i * d + k)
            sum1, sum2 = splat(0.0), splat(0.0)
            for lag in range(lags):
                b, upstream = (values + lag) * d, scalar(g, i * lags + lag)
                p1, q1 = _pair_slopes(a1 + load(z, b + h), e1 * load(e, b + h) + 0.5, upstream)
                p2, q2 = _pair_slopes(a2 + load(z, b + k), e2 * load(e, b + k) + 0.5, upstream)
                by_weight1, by_weight2 = by_weight1 + p1, by_weight2 + p2
                sum1, sum2 = sum1 + q1, sum2 + q2
                store(dz, b + h, load(dz, b + h) + q1)
                store(dz, b + k, load(dz, b + k) + q2)
            store(dz, i * d + h, sum1)
            store(dz, i * d + k, sum2)
        store(dw, h, -0.5 * by_weight1)
        store(dw, k, -0.5 * by_weight2)
    for h in range(0, d, LANES):
        by_weight = load(dw, h)
        for row in range(values + lags):
            at, upstream = row * d + h, scalar(sums, row)
            store(dz, at, load(w, h) * (0.5 * load(dz, at) + upstream))
            by_weight += upstream * load(z, at)
        store(dw, h, by_weight)


@helper
def general_forward(z: Single, w: Single, kind: int, out: Single) -> None:
    values, lags = out.shape
    d = z.shape[1]
    for i in range(values):
        for lag in range(lags):
            weighted_sum = splat(0.0)
            for h in range(0, d, LANES):
                pair = load(z, i * d + h) + load(z, (values + lag) * d + h)
                weighted_sum += load(w, h) * activate(pair, kind)[0]
            out[i, lag] = total(weighted_sum)


@spliced
def general_backward(z: Single, w: Single, kind: int, g: Single, dz: Single, dw: Single) -> None:
    values, lags = g.shape
    d = z.shape[1]
    dz[values:] = 0
    for h in range(0, d, LANES):
        weight_sum = splat(0.0)
        for i in range(values):
            a, a_sum, row_sum = load(z, i * d + h), splat(0.0), splat(0.0)
            for lag in range(lags):
                at, upstream = (values + lag) * d + h, scalar(g, i * lags + lag)
                value, slope = activate(a + load(z, at), kind)
                row_sum += upstream * value
                a_sum += upstream * slope
                store(dz, at, load(dz, at) + upstream * slope)
            store(dz, i * d + h, a_sum)
            weight_sum += row_sum
        for row in range(values + lags):
            store(dz, row * d + h, load(w, h) * load(dz, row * d + h))
        store(dw, h, weight_sum)


@bare
def activations(z: Single, kind: int, out: Single) -> None:
    """Set `out` to every unit's activation at every pair, (G, L, d). Only intervals need this."""
    values, lags, d = out.shape
    for i in range(values):
        for lag in range(lags):
            for h in range(0, d, LANES):
                pair = load(z, i * d + h) + load(z, (values + lag) * d + h)
                store(out, (i * lags + lag) * d + h, activate(pair, kind)[0])

"""The inner loops over all pairs of G values and L lags, for one subnetwork.

`z` is (G + L, d): the rows a(value), then the rows b(lag). The subnetwork's output is
out[i, l] = sum over h of w[h] * activation(a[i, h] + b[l, h]). Nothing of size G * L * d is stored.

For Mish, with s = 1 + exp(a) exp(b) and r = 1 / (s^2 + 1):
    Mish(z) = z - 2 z r        Mish'(z) = 1 + 4 r (z r s (s - 1) - 1 / 2)
so the loops need one division and no exponential. That holds while exp(a) and exp(b) are finite;
large and opposed a and b go through the general loops instead.
"""

from estimators.dlnam.cpu.activations import activate
from estimators.dlnam.cpu.simd import LANES, exp, item, load, splat, store, total, where_less
from estimators.dlnam.nodes import Single
from estimators.jit import kernel

_SAFE = 60.0
# Here r is zero to single precision, and a product of two values of s^2 is still finite.
_SATURATED = 1e7


@kernel
def exponentiate(z: Single, e: Single) -> bool:
    """Set e = exp(z), and say whether the product form is safe."""
    peak = splat(0.0)
    for at in range(0, z.size, LANES):
        x = load(z, at)
        store(e, at, exp(x))
        peak = where_less(peak, x * x, x * x, peak)
    return bool(total(where_less(peak, _SAFE * _SAFE, 0.0, 1.0)) == 0)


@kernel
def mish_forward(z: Single, e: Single, w: Single, weighted: Single, out: Single) -> None:
    """Sum each pair's weighted Mish units, from the margins' exponentials.

    Two units share a division: n1 / d1 + n2 / d2 = (n1 d2 + n2 d1) / (d1 d2).
    """
    values, lags = out.shape
    d = z.shape[1]
    # Each row of `weighted` is w z, followed by its sum over the units, lane by lane.
    wide = d + LANES
    for row in range(values + lags):
        linear = splat(0.0)
        for h in range(0, d, LANES):
            x = load(w, h) * load(z, row * d + h)
            store(weighted, row * wide + h, x)
            linear += x
        store(weighted, row * wide + d, linear)
    for i in range(values):
        for lag in range(lags):
            a, b, wa, wb = i * d, (values + lag) * d, i * wide, (values + lag) * wide
            quotients = splat(0.0)
            for h in range(0, d, 2 * LANES):
                k = h + LANES
                s1 = load(e, a + h) * load(e, b + h) + 1.0
                s2 = load(e, a + k) * load(e, b + k) + 1.0
                s1 = where_less(s1, _SATURATED, s1, _SATURATED)
                s2 = where_less(s2, _SATURATED, s2, _SATURATED)
                d1, d2 = s1 * s1 + 1.0, s2 * s2 + 1.0
                n1 = load(weighted, wa + h) + load(weighted, wb + h)
                n2 = load(weighted, wa + k) + load(weighted, wb + k)
                quotients += (n1 * d2 + n2 * d1) / (d1 * d2)
            out[i, lag] = total(load(weighted, wa + d) + load(weighted, wb + d) - 2.0 * quotients)


@kernel
def mish_backward(
    z: Single, e: Single, w: Single, g: Single, sums: Single, dz: Single, dw: Single
) -> None:
    """From g = dloss/dout (G, L), and its row then column `sums`, to dloss/dz and dloss/dw."""
    values, lags = g.shape
    d = z.shape[1]
    dz[values:] = 0
    for h in range(0, d, LANES):
        weight_sum = splat(0.0)
        for i in range(values):
            a, ea = load(z, i * d + h), load(e, i * d + h)
            a_sum, row_sum = splat(0.0), splat(0.0)
            for lag in range(lags):
                at = (values + lag) * d + h
                s = ea * load(e, at) + 1.0
                s = where_less(s, _SATURATED, s, _SATURATED)
                r = 1.0 / (s * s + 1.0)
                zr = (a + load(z, at)) * r
                upstream = item(g, i * lags + lag)
                q = (upstream * r) * (zr * (s * s - s) - 0.5)
                row_sum += upstream * zr
                a_sum += q
                store(dz, at, load(dz, at) + q)
            store(dz, i * d + h, a_sum)
            weight_sum -= 2.0 * row_sum
        for row in range(values + lags):
            at, upstream = row * d + h, item(sums, row)
            store(dz, at, load(w, h) * (4.0 * load(dz, at) + upstream))
            weight_sum += upstream * load(z, at)
        store(dw, h, weight_sum)


@kernel
def general_forward(z: Single, w: Single, kind: int, out: Single) -> None:
    values, lags = out.shape
    d = z.shape[1]
    for i in range(values):
        for lag in range(lags):
            result = splat(0.0)
            for h in range(0, d, LANES):
                pair = load(z, i * d + h) + load(z, (values + lag) * d + h)
                result += load(w, h) * activate(pair, kind)[0]
            out[i, lag] = total(result)


@kernel
def general_backward(z: Single, w: Single, kind: int, g: Single, dz: Single, dw: Single) -> None:
    values, lags = g.shape
    d = z.shape[1]
    dz[values:] = 0
    for h in range(0, d, LANES):
        weight_sum = splat(0.0)
        for i in range(values):
            a, a_sum, row_sum = load(z, i * d + h), splat(0.0), splat(0.0)
            for lag in range(lags):
                at, upstream = (values + lag) * d + h, item(g, i * lags + lag)
                value, slope = activate(a + load(z, at), kind)
                row_sum += upstream * value
                a_sum += upstream * slope
                store(dz, at, load(dz, at) + upstream * slope)
            store(dz, i * d + h, a_sum)
            weight_sum += row_sum
        for row in range(values + lags):
            store(dz, row * d + h, load(w, h) * load(dz, row * d + h))
        store(dw, h, weight_sum)

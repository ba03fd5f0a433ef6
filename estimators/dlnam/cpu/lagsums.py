"""From spline coefficients to each row's sum over lags, and back. See `nodes.Interpolation`."""

import numpy as np

from estimators.dlnam.cpu.simd import LINE, item, load_line, prefetch, splat_line, store
from estimators.dlnam.nodes import ORDER, Single
from estimators.jit import bare, inline


@bare
def series_forward(
    c: Single, order: np.ndarray, starts: np.ndarray, weights: Single, out: Single
) -> None:
    """out[b, p + lag] = sum over series positions p of f_b(series[p], lag).

    c is (coefficients, members, padded lags), so one vector covers 16 lags of one position.
    """
    _, members, lags = c.shape
    step = members * lags
    out[:] = 0
    for group in range(len(starts) - 1):
        for b in range(members):
            for lag in range(0, lags, LINE):
                at, base = group * step + b * lags + lag, b * out.shape[1] + lag
                c0, c1, c2 = load_line(c, at), load_line(c, at + step), load_line(c, at + 2 * step)
                c3, c4, c5 = (
                    load_line(c, at + 3 * step),
                    load_line(c, at + 4 * step),
                    load_line(c, at + 5 * step),
                )
                for i in range(np.uintp(starts[group]), np.uintp(starts[group + 1])):
                    k, to = np.intp(i) * ORDER, base + order[i]
                    x = item(weights, k) * c0 + item(weights, k + 1) * c1
                    x += item(weights, k + 2) * c2
                    x += item(weights, k + 3) * c3
                    x += item(weights, k + 4) * c4
                    x += item(weights, k + 5) * c5
                    store(out, to, load_line(out, to) + x)


@bare
def series_backward(
    dout: Single, order: np.ndarray, starts: np.ndarray, weights: Single, dc: Single
) -> None:
    _, members, lags = dc.shape
    step = members * lags
    dc[:] = 0
    for group in range(len(starts) - 1):
        for b in range(members):
            for lag in range(0, lags, LINE):
                c0 = c1 = c2 = c3 = c4 = c5 = splat_line(0.0)
                base = b * dout.shape[1] + lag
                for i in range(np.uintp(starts[group]), np.uintp(starts[group + 1])):
                    k, x = np.intp(i) * ORDER, load_line(dout, base + order[i])
                    c0 += item(weights, k) * x
                    c1 += item(weights, k + 1) * x
                    c2 += item(weights, k + 2) * x
                    c3 += item(weights, k + 3) * x
                    c4 += item(weights, k + 4) * x
                    c5 += item(weights, k + 5) * x
                at = group * step + b * lags + lag
                for part in (c0, c1, c2, c3, c4, c5):
                    store(dc, at, load_line(dc, at) + part)
                    at += step


@inline
def _fetch_ahead(ends: np.ndarray, row: int, lags: int, first: np.ndarray, weights: Single) -> None:
    """A minibatch's rows are scattered, so the processor cannot foresee them."""
    end = ends[min(row + 8, len(ends) - 1)]
    prefetch(first, end)
    for at in range((end - min(lags, 12)) * ORDER, (end + 1) * ORDER + LINE, LINE):
        prefetch(weights, at)


@bare
def rows_forward(
    c: Single, ends: np.ndarray, first: np.ndarray, weights: Single, out: Single
) -> None:
    """The same sum for any rows: c is (coefficients, lags, columns) and out (rows, columns)."""
    _, lags, columns = c.shape
    for row in range(len(ends)):
        _fetch_ahead(ends, row, lags, first, weights)
        for column in range(0, columns, LINE):
            result = splat_line(0.0)
            for lag in range(lags):
                p = ends[row] - lag
                at, x = (first[p] * lags + lag) * columns + column, splat_line(0.0)
                for k in range(ORDER):
                    x += item(weights, p * ORDER + k) * load_line(c, at + k * lags * columns)
                result += x
            store(out, row * columns + column, result)


@bare
def rows_backward(
    dout: Single, ends: np.ndarray, first: np.ndarray, weights: Single, dc: Single
) -> None:
    _, lags, columns = dc.shape
    dc[:] = 0
    for row in range(len(ends)):
        _fetch_ahead(ends, row, lags, first, weights)
        for column in range(0, columns, LINE):
            x = load_line(dout, row * columns + column)
            for lag in range(lags):
                p = ends[row] - lag
                for k in range(ORDER):
                    at = ((first[p] + k) * lags + lag) * columns + column
                    store(dc, at, load_line(dc, at) + item(weights, p * ORDER + k) * x)

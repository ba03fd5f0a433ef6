"""From spline coefficients to each row's sum over lags, and back. See `nodes.Interpolation`."""

from typing import Any

import numpy as np

from estimators.dlnam.cpu.simd import (
    LANES,
    LINE,
    load,
    load_line,
    prefetch,
    scalar,
    splat,
    splat_line,
    store,
)
from estimators.dlnam.nodes import ORDER, Single
from estimators.jit import Kernel, bare, inline


def _passes(read: Any, repeat: Any) -> tuple[Kernel, Kernel]:
    """The loops over the positions `first` to `last` of one interval, for one vector of lags.

    Its six coefficients are `step` apart from `at`, and its sums begin at `base` in the output.
    `read` and `repeat` load a vector, and fill one with a number, at the width that is wanted.
    """

    @inline
    def forward(
        c: Single,
        at: int,
        step: int,
        order: np.ndarray,
        first: int,
        last: int,
        weights: Single,
        out: Single,
        base: int,
    ) -> None:
        c0, c1, c2 = read(c, at), read(c, at + step), read(c, at + 2 * step)
        c3, c4, c5 = read(c, at + 3 * step), read(c, at + 4 * step), read(c, at + 5 * step)
        for i in range(np.uintp(first), np.uintp(last)):
            k, to = np.intp(i) * ORDER, base + order[i]
            x = scalar(weights, k) * c0 + scalar(weights, k + 1) * c1
            x += scalar(weights, k + 2) * c2
            x += scalar(weights, k + 3) * c3
            x += scalar(weights, k + 4) * c4
            x += scalar(weights, k + 5) * c5
            store(out, to, read(out, to) + x)

    @inline
    def backward(
        dc: Single,
        at: int,
        step: int,
        order: np.ndarray,
        first: int,
        last: int,
        weights: Single,
        dout: Single,
        base: int,
    ) -> None:
        c0 = c1 = c2 = c3 = c4 = c5 = repeat(0.0)
        for i in range(np.uintp(first), np.uintp(last)):
            k, x = np.intp(i) * ORDER, read(dout, base + order[i])
            c0 += scalar(weights, k) * x
            c1 += scalar(weights, k + 1) * x
            c2 += scalar(weights, k + 2) * x
            c3 += scalar(weights, k + 3) * x
            c4 += scalar(weights, k + 4) * x
            c5 += scalar(weights, k + 5) * x
        for part in (c0, c1, c2, c3, c4, c5):
            store(dc, at, read(dc, at) + part)
            at += step

    return forward, backward


_line_forward, _line_backward = _passes(load_line, splat_line)
_short_forward, _short_backward = _passes(load, splat)


@bare
def series_forward(
    c: Single, lags: int, order: np.ndarray, starts: np.ndarray, weights: Single, out: Single
) -> None:
    """out[b, p + lag] = sum over series positions p of f_b(series[p], lag).

    c is (coefficients, members, padded lags), so one vector covers 16 lags of one position. The
    last few lags take a shorter one.
    """
    _, members, width = c.shape
    step = members * width
    out[:] = 0
    for group in range(len(starts) - 1):
        first, last = starts[group], starts[group + 1]
        for b in range(members):
            for lag in range(0, lags, LINE):
                at, base = group * step + b * width + lag, b * out.shape[1] + lag
                if lags - lag > LANES:
                    _line_forward(c, at, step, order, first, last, weights, out, base)
                else:
                    _short_forward(c, at, step, order, first, last, weights, out, base)


@bare
def series_backward(
    dout: Single, lags: int, order: np.ndarray, starts: np.ndarray, weights: Single, dc: Single
) -> None:
    _, members, width = dc.shape
    step = members * width
    dc[:] = 0
    for group in range(len(starts) - 1):
        first, last = starts[group], starts[group + 1]
        for b in range(members):
            for lag in range(0, lags, LINE):
                at, base = group * step + b * width + lag, b * dout.shape[1] + lag
                if lags - lag > LANES:
                    _line_backward(dc, at, step, order, first, last, weights, dout, base)
                else:
                    _short_backward(dc, at, step, order, first, last, weights, dout, base)


@inline
def _fetch_ahead(ends: np.ndarray, row: int, lags: int, first: np.ndarray, weights: Single) -> None:
    """Prefetch a later row's weights: a minibatch's rows are too scattered to be foreseen."""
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
            row_sum = splat_line(0.0)
            for lag in range(lags):
                p = ends[row] - lag
                at, x = (first[p] * lags + lag) * columns + column, splat_line(0.0)
                for k in range(ORDER):
                    x += scalar(weights, p * ORDER + k) * load_line(c, at + k * lags * columns)
                row_sum += x
            store(out, row * columns + column, row_sum)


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
                    store(dc, at, load_line(dc, at) + scalar(weights, p * ORDER + k) * x)

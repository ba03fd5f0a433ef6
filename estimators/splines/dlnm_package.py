"""A cross-basis's coefficients on the bases of R's package dlnm, for its `crosspred`.

Our fits rotate their bases, for accuracy. Each rotated basis lies in the span of one of dlnm's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgps.families import Array
from estimators.splines.bases import Natural
from estimators.splines.crossbasis import CrossBasis
from estimators.splines.margins import Margin


class DlnmCoefficients(NamedTuple):
    """`argvar` and `arglag` are R code. A reduced, cumulative curve has no `arglag`."""

    argvar: str
    arglag: str | None
    names: list[str]
    mean: Array
    covariance: Array


def _vector(numbers: tuple[float, ...]) -> str:
    return f"c({', '.join(repr(float(number)) for number in numbers)})"


def _as_in_r(margin: Margin, x: Array) -> tuple[str, Array]:
    """The arguments of dlnm's `onebasis` that span this margin, and its columns at `x`."""
    ends, knots, intercept = (margin.low, margin.high), margin.knots, margin.intercept
    if margin.kind == "threshold" and len(knots) > 1 and margin.side != "both":
        # dlnm has one threshold on a side. A linear spline spans several.
        inner = tuple(knot for knot in knots if margin.low < knot < margin.high)
        return _as_in_r(replace(margin, kind="bspline", knots=inner, degree=1), x)
    spline = f"knots = {_vector(knots)}, " * bool(knots) + f"Boundary.knots = {_vector(ends)}"
    columns = margin.with_intercept(x)
    match margin.kind:
        case "natural":
            arguments = f"'ns', {spline}"
            columns = Natural(np.array(knots), *ends, intercept)(x)
        case "bspline" | "integer":
            is_spline = margin.kind == "bspline"
            arguments = f"'bs', {spline}, degree = {margin.degree}" if is_spline else "'integer'"
            if intercept:
                columns[:, 0] -= columns[:, 1:].sum(axis=1)
        case "threshold":
            side = {"above": "h", "below": "l", "both": "d"}[margin.side]
            arguments = f"'thr', thr.value = {_vector(knots)}, side = '{side}'"
        case "strata":
            arguments = f"'strata', breaks = {_vector(knots)}" if knots else "'strata', df = 1"
        case "polynomial":
            scale = float(np.abs(ends).max())
            arguments = f"'poly', degree = {margin.degree}, scale = {scale!r}"
            columns = (x[:, None] / scale) ** np.arange(1 - intercept, margin.degree + 1)
        case _:
            arguments, columns = "'lin'", x[:, None] ** np.arange(1 - intercept, 2)
    return f"list(fun = {arguments}, intercept = {str(intercept).upper()})", columns


def in_dlnm(basis: CrossBasis, mean: Array, covariance: Array) -> DlnmCoefficients | None:
    """The coefficients of a basis that has `margins`. Without a lag margin they are reduced."""
    if basis.margins is None:
        return None
    value, lag = basis.margins
    x = np.union1d(np.linspace(value.low, value.high, 400), value.knots)
    argvar, columns = _as_in_r(value, x)
    by_value = np.linalg.lstsq(columns - columns[0], basis.centred(x, x[0]))[0]
    arglag, by_lag, names = None, np.ones((1, 1)), [f"b{v + 1}" for v in range(len(by_value))]
    if lag is not None:
        lags = (lag.high - np.arange(len(basis.lag))[::-1]).astype(np.float64)
        arglag, columns = _as_in_r(lag, lags)
        if np.linalg.matrix_rank(columns) < columns.shape[1]:
            each_lag = Margin("integer", (), lags[0], lags[-1], intercept=True)
            arglag, columns = _as_in_r(each_lag, lags)
        by_lag = np.linalg.lstsq(columns, basis.lag)[0].astype(np.float64)
        names = [f"v{v + 1}.l{k + 1}" for v in range(len(by_value)) for k in range(len(by_lag))]
    change = np.kron(by_value, by_lag)
    return DlnmCoefficients(argvar, arglag, names, change @ mean, change @ covariance @ change.T)

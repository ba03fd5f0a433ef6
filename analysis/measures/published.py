"""The minimum-risk exposure and attributable fractions, from a surface or from draws of it.

The definitions are those of Gasparrini and Leone (2014), and of Tobias, Armstrong and Gasparrini
(2017). f(x, l) is the surface against the reference value, and F(x) is its sum over lags.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from analysis.measures.metrics import ALPHA, Array

_FEW_VALUES = 10
_ROWS, _MIXED_ROWS = 8192, 64


class Quantity(NamedTuple):
    """An estimate, with its 95% limits if it has any."""

    estimate: float | None
    lower: float | None = None
    upper: float | None = None

    @classmethod
    def of(cls, estimate: float, batches: Sequence[Array], attained: bool = False) -> "Quantity":
        """Limits are quantiles of the draws; if `attained`, they are values of some draws."""
        if not batches:
            return cls(float(estimate))
        method: Any = "nearest" if attained else "linear"
        limits = np.quantile(np.concatenate(batches), [ALPHA / 2, 1 - ALPHA / 2], method=method)
        return cls(float(estimate), *limits.tolist())


class Surfaces(NamedTuple):
    """The `parts` (k, values, lags) themselves, or their mixtures by the `weights` (count, k)."""

    parts: Array
    weights: Array | None = None

    def curves(self) -> Array:
        """The sums over lags, (count, values)."""
        summed = self.parts.sum(axis=2)
        return summed if self.weights is None else self.weights @ summed


def minimum_candidates(values: Array) -> Array:
    """Candidates for the minimum-risk exposure, from the 1st to the 99th percentile of `values`.

    The step is the power of ten that gives 100 to 1,000 of them. For an exposure with only a few
    distinct values, such as an indicator, they are those values.
    """
    distinct = np.unique(values)
    low, high = np.percentile(values, [1, 99])
    if len(distinct) <= _FEW_VALUES:
        return distinct
    if low == high:
        low, high = distinct[[0, -1]]
    digits = -int(np.floor(np.log10((high - low) / 100)))
    first, last = np.ceil(low * 10.0**digits - 1e-6), np.floor(high * 10.0**digits + 1e-6)
    return np.unique(np.round(np.arange(first, last + 1) / 10.0**digits, digits)) + 0.0


def nodes(values: Array, reference: float, most: int) -> Array:
    """Interpolation nodes: the reference and the distinct `values`.

    More than `most` values are thinned, half evenly by rank and half evenly by value.
    """
    distinct = np.unique(values)
    if len(distinct) > most:
        by_rank = np.linspace(0, len(distinct) - 1, most // 2).round().astype(np.intp)
        by_size = np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], most // 2))
        distinct = distinct[np.r_[by_rank, by_size]]
    return np.unique(np.r_[distinct, reference])


def _totals(weights: Array, cold: Array, heat: Array, mixing: Array | None) -> Array:
    """Weighted sums over rows of 1 - exp(-effect), for both sides together and for each."""
    if mixing is None:
        effects = (cold + heat, cold, heat)
        return np.array([-weights @ np.expm1(-effect.clip(min=-300)) for effect in effects])
    # Single precision is ample for the limits, and a few rows at a time stay in the cache.
    # Each effect is its mean over the mixtures and a departure, so that little cancels.
    centre, totals = mixing.mean(axis=0), np.zeros((3, len(mixing)))
    departures = np.c_[np.ones(len(mixing)), mixing - centre].T.astype(np.float32)
    sides = np.array([np.c_[side @ centre, side] for side in (cold, heat)], np.float32)
    for start in range(0, len(weights), _MIXED_ROWS):
        rows = slice(start, start + _MIXED_ROWS)
        effects32 = -sides[:, rows] @ departures
        left = np.exp(np.minimum(effects32, 30, out=effects32), out=effects32)
        for total, remaining in zip(totals, (left[0] * left[1], *left), strict=True):
            total += weights[rows].astype(np.float32) @ (1 - remaining)
    return totals


class Attribution:
    """Attributable fractions of the counts `outcome`, for surfaces that are given at `nodes`.

    `history` is each row's exposure at each lag, (rows, lags). `onward` is (times, 2): a time's
    exposure and the mean count over its lags. Surfaces are linear between the nodes, of which
    `reference` is one.
    """

    def __init__(
        self, history: Array, outcome: Array, onward: Array, nodes: Array, reference: float
    ) -> None:
        self.nodes = nodes
        self.sides = {"_cold": nodes < reference, "_heat": nodes > reference}
        self.backward = (np.interp(history, nodes, np.arange(len(nodes))), outcome)
        # Forward fractions depend on one value, so each time's weight goes to the nodes beside it.
        steps = np.arange(float(len(nodes)))
        places = np.interp(onward[:, :1], nodes, steps)
        self.forward = (steps[:, None], self._sums(places).T @ onward[:, 1])

    def _sums(self, places: Array) -> Any:
        """The sparse matrix that takes a flat (nodes, lags) surface to each row's sum over lags."""
        rows, lags = places.shape
        below = np.minimum(places.astype(np.intp), len(self.nodes) - 2)
        columns, share = below * lags + np.arange(lags), places - below
        entries = (np.c_[1 - share, share].ravel(), np.c_[columns, columns + lags].ravel())
        starts = np.arange(rows + 1) * 2 * lags
        return sparse.csr_array((*entries, starts), shape=(rows, len(self.nodes) * lags))

    def _weighted(
        self, surfaces: Array, mixing: Array | None, places: Array, weights: Array
    ) -> Iterator[tuple[str, Array]]:
        """The weighted mean over rows of 1 - exp(-sum over lags), in all and for each side."""
        flat = np.ascontiguousarray(surfaces.reshape(len(surfaces), -1).T)
        columns = [np.flatnonzero(np.repeat(s, places.shape[1])) for s in self.sides.values()]
        parts = [flat[side] for side in columns]
        totals = np.zeros((3, len(surfaces if mixing is None else mixing)))
        for start in range(0, len(weights), _ROWS):
            sums = self._sums(places[start : start + _ROWS])
            cold, heat = (sums[:, side] @ part for side, part in zip(columns, parts, strict=True))
            totals += _totals(weights[start : start + _ROWS], cold, heat, mixing)
        return zip(("", *self.sides), totals / weights.sum(), strict=True)

    def fractions(self, surfaces: Array, mixing: Array | None = None) -> dict[str, Array]:
        """Each fraction for each of the surfaces (count, nodes, lags), as arrays (count,).

        With `mixing`, they are those of `Surfaces(surfaces, mixing)`, to within about 1e-6.

        Backward, row t has 1 - exp(-sum over l of f(x[t - l], l)), and the weight y[t]. Forward,
        time t has 1 - exp(-F(x[t])), weighted by the mean count over its lags; with no such
        rows or times, either is left out. "cold" and "heat" count only the exposures on that side
        of the reference.
        """
        backward = self._weighted(surfaces, mixing, *self.backward) if len(self.backward[1]) else ()
        fractions = {f"backward{side}": value for side, value in backward}
        if self.forward[1].any():
            forward = self._weighted(surfaces.sum(axis=2, keepdims=True), mixing, *self.forward)
            fractions |= {f"forward{side}": value for side, value in forward}
        return fractions

"""The minimum-risk exposure and attributable fractions, from a surface or from draws of it.

The definitions are those of Gasparrini and Leone (2014), and of Tobias, Armstrong and Gasparrini
(2017). f(x, l) is the surface against the reference value, and F(x) is its sum over lags.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from analysis.measures.metrics import ALPHA, Array

CONTRASTS = {"bernoulli": "or", "conditional-logistic": "or", "gaussian": "difference"}
"""What a family's effects are, where that is not "rr"."""
MEASURES = {"rr": "Relative risk", "or": "Odds ratio", "difference": "Difference"}
LAST_LAG_SHARE = 0.25
"""An effect has not died out while it is over this share of its mean size over the lags."""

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

    def including(self, value: float) -> "Quantity":
        """With any limits extended to this value."""
        if self.lower is None or self.upper is None:
            return self
        return self._replace(lower=min(self.lower, value), upper=max(self.upper, value))


class Surfaces(NamedTuple):
    """The `parts` (k, values, lags) themselves, or their mixtures by the `weights` (count, k)."""

    parts: Array
    weights: Array | None = None

    def dense(self) -> Array:
        """The surfaces, (count, values, lags)."""
        return self.parts if self.weights is None else np.tensordot(self.weights, self.parts, 1)

    def curves(self) -> Array:
        """The sums over lags, (count, values)."""
        summed = self.parts.sum(axis=2)
        return summed if self.weights is None else self.weights @ summed


def minimum_candidates(values: Array, percentiles: Sequence[float] = ()) -> Array:
    """Candidates for the minimum-risk exposure, from the 1st to the 99th percentile of `values`.

    The step is the power of ten that gives 100 to 1,000 of them. For an exposure with only a few
    distinct values, such as an indicator, they are those values. The `percentiles` at which
    effects are given are candidates too, so that none of those is below the minimum's.
    """
    return np.union1d(_round_candidates(values), np.percentile(values, percentiles))


def _round_candidates(values: Array) -> Array:
    distinct = np.unique(values)
    low, high = np.percentile(values, [1, 99])
    if len(distinct) <= _FEW_VALUES:
        return distinct
    if low == high:
        low, high = distinct[[0, -1]]
    digits = -int(np.floor(np.log10((high - low) / 100)))
    first, last = np.ceil(low * 10.0**digits - 1e-6), np.floor(high * 10.0**digits + 1e-6)
    return np.unique(np.round(np.arange(first, last + 1) / 10.0**digits, digits)) + 0.0


def minimum_with_limits(estimate: float, candidates: Array, batches: Iterable[Array]) -> Quantity:
    """From `batches` of drawn curves, (count, candidates). A flat stretch, as below a threshold, is
    lowest all along: its first value counts for the lower limit, and its last for the upper.
    """
    firsts, lasts = [], []
    for curves in batches:
        excess = curves - curves.min(axis=1, keepdims=True)
        lowest = excess <= 1e-12 * excess.max(axis=1, keepdims=True)
        firsts.append(candidates[lowest.argmax(axis=1)])
        lasts.append(candidates[::-1][lowest[:, ::-1].argmax(axis=1)])
    lower, upper = (Quantity.of(estimate, places, attained=True) for places in (firsts, lasts))
    return lower._replace(upper=upper.upper)


def could_be_flat(estimate: Array, draws: Array) -> bool:
    """Whether a 5% test finds no difference between a curve's values, by Tukey's method.

    The statistic is the largest difference of any pair over its standard error, so it allows for
    a search for the minimum. The `draws` (count, values), once centred, give its distribution.
    """
    first, second = np.triu_indices(len(estimate), 1)
    errors = (draws - draws.mean(axis=0)).T
    differences = errors[first] - errors[second]
    spread = differences.std(axis=1)
    spread = np.where(spread > 1e-9 * spread.max(initial=0), spread, np.inf)
    critical = np.quantile((np.abs(differences) / spread[:, None]).max(0, initial=0), 1 - ALPHA)
    return bool(np.max(np.abs(estimate[first] - estimate[second]) / spread, initial=0) <= critical)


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
        self.nodes, self.reference, self._data = nodes, reference, (history, outcome, onward)
        self.sides = {"_cold": nodes < reference, "_heat": nodes > reference}
        self.backward = (np.interp(history, nodes, np.arange(len(nodes))), outcome)
        # Forward fractions depend on one value, so each time's weight goes to the nodes beside it.
        steps = np.arange(float(len(nodes)))
        places = np.interp(onward[:, :1], nodes, steps)
        self.forward = (steps[:, None], self._sums(places).T @ onward[:, 1])

    def within(self, low: float, high: float) -> "Attribution":
        """Of only the exposures from `low` to `high`, inclusive. Others are at the reference."""
        history, outcome, onward = self._data

        def kept(x: Array) -> Array:
            return np.where((low <= x) & (x <= high), x, self.reference)

        onward = np.c_[kept(onward[:, 0]), onward[:, 1]]
        return Attribution(kept(history), outcome, onward, self.nodes, self.reference)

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


Ranges = Mapping[str, tuple[float, float]]


class Attributable(NamedTuple):
    """Attributable numbers by name, such as "forward_heat", with `draws` of any that have them.

    `counts` are the totals that they are fractions of, "backward" and "forward".
    """

    numbers: Mapping[str, float]
    draws: Mapping[str, Array]
    counts: Mapping[str, float]

    @classmethod
    def of(
        cls,
        exact: tuple[Attribution, Array],
        drawn: tuple[Attribution, Iterable[Surfaces]],
        ranges: Ranges,
        counts: Mapping[str, float],
    ) -> "Attributable":
        """From the estimated surface, and from batches of draws, each with its own nodes."""

        def numbers(whole: Attribution, batches: Iterable[Surfaces]) -> dict[str, Array]:
            parts = {name: whole.within(*ends) for name, ends in ranges.items()}
            lists = defaultdict[str, list[Array]](list)
            for batch in batches:
                fractions = whole.fractions(*batch)
                for name, part in parts.items():
                    of_part = part.fractions(*batch)
                    fractions |= {f"{way}_{name}": of_part[way] for way in counts if way in of_part}
                for key, values in fractions.items():
                    lists[key].append(counts[key.partition("_")[0]] * values)
            return {key: np.concatenate(values) for key, values in lists.items()}

        estimates = numbers(exact[0], [Surfaces(exact[1][None])])
        return cls({key: float(x[0]) for key, x in estimates.items()}, numbers(*drawn), counts)

    @classmethod
    def of_terms(
        cls,
        terms: Sequence[Callable[[Array], Array]],
        rows: tuple[Array, Array],
        reference: float,
        ranges: Ranges,
        cases: float,
    ) -> "Attributable":
        """Backward figures of a model that is no sum over lags, from its `rows`' history and count.

        `terms` give the effects of histories: first the estimate, and then any draws.
        """
        history, outcome = rows
        sides = {"": (-np.inf, np.inf), "_cold": (-np.inf, reference), "_heat": (reference, np.inf)}
        levels = [term(np.full_like(history[:1], reference)) for term in terms]
        numbers = {}
        for name, (low, high) in (sides | {f"_{k}": ends for k, ends in ranges.items()}).items():
            kept = np.where((low <= history) & (history <= high), history, reference)
            effects = (term(kept) - level for term, level in zip(terms, levels, strict=True))
            shares = [-outcome @ np.expm1(-x.clip(min=-300)) / outcome.sum() for x in effects]
            numbers[f"backward{name}"] = cases * np.array(shares)
        draws = {key: x[1:] for key, x in numbers.items() if len(x) > 1}
        counts = dict.fromkeys(("backward", "forward"), cases)
        return cls({key: float(x[0]) for key, x in numbers.items()}, draws, counts)

    @classmethod
    def total(cls, parts: Sequence["Attributable"], as_drawn: bool) -> "Attributable":
        """The sum of the groups' figures. Independent or joint draws are added `as_drawn`.

        Others are added in order of size, which gives the sums of the groups' limits and so allows
        for any correlation.
        """
        keys = [key for key in parts[0].numbers if all(key in part.numbers for part in parts)]
        ordered = (lambda draws: draws) if as_drawn else np.sort
        draws = {
            key: np.sum([ordered(part.draws[key]) for part in parts], axis=0)
            for key in keys
            if all(key in part.draws for part in parts)
        }
        numbers = {key: sum(part.numbers[key] for part in parts) for key in keys}
        return cls(numbers, draws, {k: sum(p.counts[k] for p in parts) for k in parts[0].counts})

    def quantities(self, may_be_none: bool = False) -> dict[str, Quantity]:
        """The fractions, `af_`, and then the numbers, `an_`.

        Against a minimum that was sought, every estimate is positive even if there is no effect.
        So where there `may_be_none`, the limits are extended to 0.
        """
        fractions, numbers = {}, {}
        for key, estimate in self.numbers.items():
            number = Quantity.of(estimate, [self.draws[key]] if key in self.draws else [])
            number = number.including(0.0) if may_be_none else number
            count = self.counts[key.partition("_")[0]]
            numbers[f"an_{key}"] = number
            fractions[f"af_{key}"] = Quantity(*(None if x is None else x / count for x in number))
        return fractions | numbers

"""Counts that are too low to be whole: a holiday's, the provisional last ones, unrecorded zeros.

Like an outbreak, such a run can pass for an effect of the exposure. So it is left out, and named.

1. A run of 1 to 32 rows is a suspect if, as Poisson counts, it is far below both its sides.
2. A rough log-linear model then gives each row's expected count, from the exposures, the
   covariates, the season and the weekday.
3. The run is set against the lowest of three levels: that model's, and those of the rows before and
   after it. So neither an outbreak's aftermath nor a lasting drop is a dip.
4. It is a dip if it lacks 10%, and is 5 standard deviations low both as a count and as a ratio.
   Those deviations come from the high runs of the same length, which dips do not affect.

The same is asked of each day of the year, over all years together. Any other dip within a series is
only named if the exposure may have caused it.
"""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaln, ndtri

from dgps.dataset import YEAR, Exposure
from dgps.families import Array
from dgps.settings import first_few
from dgps.tables.layout import Layout
from dgps.tables.terms import CovariateColumn
from dgps.tables.timeline import Rows, group_slices

_WIDTHS, _SIDE = (1, 2, 4, 8, 16, 32), 7
_Z, _DEEPEST_SOUND, _EDGE = 5.0, 0.9, 0.93
"""A dip has under `_DEEPEST_SOUND` of its level, and goes on while its rows are under `_EDGE`."""
_FEWEST_ROWS, _LEAST_MEAN, _MOST_LEVELS, _MOST_DIPS = 100, 5.0, 200, 1000
_EXTREME, _ALIKE, _ALSO_LOW = 0.005, 10, 3
"""A share of the rows at either end; and of so many rows, so many."""
_MOST_ROWS = 50_000
"""A longer series is searched in pieces."""
_FEWEST_YEARS, _ROUNDS, _MOST_NAMED = 3, 5, 8
_SURPRISE, _FEWEST_NEIGHBOURS, _SHORTEST_ZERO_RUN = 12.0, 14, 4


def _runs(flags: np.ndarray) -> np.ndarray:
    """The start and the stop of each run of true values, as (runs, 2)."""
    return np.flatnonzero(np.diff(np.r_[0, flags, 0])).reshape(-1, 2)


def _surprise_of_a_zero(counts: Array) -> float:
    """-log P(0), for the negative binomial with these counts' mean and variance."""
    mean, dispersion = counts.mean(), max(counts.var() / (counts.mean() or 1), 1 + 1e-6)
    by_moments = mean * np.log(dispersion) / (dispersion - 1)
    zeros = np.mean(counts == 0)
    return float(min(by_moments, -np.log(zeros)) if zeros else by_moments)


def unrecorded(counts: Array) -> np.ndarray:
    """The runs of zeros that the counts on either side cannot explain.

    Counts that are sparse or fade out, as epidemics do, explain any. And between epidemics one zero
    follows another: the much shorter runs tell how often, roughly.
    """
    runs, found = _runs(counts == 0), np.zeros(len(counts), dtype=bool)
    lengths, least = np.diff(runs).ravel(), _SURPRISE + np.log1p(len(counts))
    is_long = (lengths >= _SHORTEST_ZERO_RUN) & (lengths * counts.sum() > least * len(counts))
    for (start, stop), length in zip(runs[is_long], lengths[is_long], strict=True):
        width = max(length, _FEWEST_NEIGHBOURS)
        sides = counts[max(start - width, 0) : start][::-1], counts[stop : stop + width]
        if any(max(side.mean() / 3, 0.7) > side[:_SIDE].mean() for side in sides if len(side)):
            continue
        surprises = [_surprise_of_a_zero(x) for x in sides if len(x) >= _FEWEST_NEIGHBOURS]
        surprise, others = length * min(surprises, default=0.0), lengths[2 * lengths < length]
        if (going_on := np.sum(others - 1) + 1) > 3:
            stops = len(others) + 1
            surprise = min(surprise, betaln(going_on, stops) - betaln(going_on + length - 1, stops))
        found[start:stop] = surprise > least
    return found


def _catch_ups(counts: Array, low: np.ndarray) -> list[int]:
    """The rows that follow a low run and hold its late events: far more than those after them."""
    return [
        stop
        for _, stop in _runs(low)
        if len(after := counts[stop + 1 : stop + 1 + _SIDE]) == _SIDE
        if _is_suspect(after.max(keepdims=True), counts[stop : stop + 1], 1).item()
    ]


def _shortfall(observed: Array, expected: Array) -> Array:
    """Anscombe's residual for Poisson counts, and the log ratio, as (2, rows)."""
    ratio = (observed + 0.5) / (expected + 0.5)
    return np.array([1.5 * np.sqrt(expected + 0.5) * (np.cbrt(ratio) ** 2 - 1), np.log(ratio)])


class _Windows(NamedTuple):
    """Each run of some width: its total, and those expected at three levels. NaN is for no side."""

    observed: Array
    fitted: Array
    before: Array
    after: Array

    @classmethod
    def by_width(cls, counts: Array, means: Array) -> Callable[[int], "_Windows"]:
        n, pad = len(counts), max(_WIDTHS)
        so_far = np.full((2, n + 2 * pad + 1), np.nan)
        so_far[:, pad], so_far[:, pad + 1 : -pad] = 0, (counts.cumsum(), means.cumsum())

        def windows(width: int) -> "_Windows":
            side = max(width, _SIDE)
            edges = (
                so_far[:, pad + k :][:, : n - width + 1] for k in (-side, 0, width, width + side)
            )
            before, own, after = (stop - start for start, stop in pairwise(edges))
            return cls(own[0], own[1], own[1] * before[0] / before[1], own[1] * after[0] / after[1])

        return windows

    @property
    def beside(self) -> Array:
        return np.fmin(self.before, self.after)

    @property
    def lowest(self) -> Array:
        return np.fmin(self.beside, self.fitted)

    @property
    def spreads(self) -> Array:
        """Of each `_shortfall`, by its 95th percentile. Counts vary at least as Poisson's do."""
        known = ~np.isnan(self.before)
        highs = np.percentile(_shortfall(self.observed[known], self.before[known]), 95, axis=1)
        return np.maximum(highs / ndtri(0.95), [1, 1e-3])[:, None]


def _is_suspect(observed: Array, expected: Array, width: int) -> np.ndarray:
    """The root of a Poisson count has a standard deviation of a half. The side varies too."""
    least = _Z / 2 * np.sqrt(1 + width / max(width, _SIDE))
    suspects = observed < _DEEPEST_SOUND * expected
    suspects[suspects] = (
        np.sqrt(expected[suspects]) - np.sqrt(observed[suspects].clip(min=0)) > least
    )
    return np.asarray(suspects)


def _scores(observed: Array, expected: Array, spreads: Array) -> Array:
    scores = (_shortfall(observed, expected) / spreads).max(axis=0)
    return np.where(observed < _DEEPEST_SOUND * expected, scores, 0)


def _with_levels(counts: Array, means: Array, codes: np.ndarray) -> Array:
    """The means, scaled to the counts' total at each level of a factor."""
    return np.asarray(
        means
        * ((np.bincount(codes, counts) + 0.5) / np.bincount(codes, means).clip(min=1e-300))[codes]
    )


def _extent(counts: Array, means: Array, start: int, width: int) -> slice:
    """The run through a window's deepest row that has the greatest shortfall beyond `_EDGE`."""
    near = slice(max(start - 2 * max(_WIDTHS), 0), start + width + 2 * max(_WIDTHS))
    level = min(np.median(counts[near] / means[near]), 1)
    gains = _EDGE * level * means[near] - counts[near]
    deepest = start - near.start + gains[start - near.start :][:width].argmax()
    so_far = np.r_[0, gains.cumsum()]
    first, stop = so_far[: deepest + 1].argmin(), deepest + 1 + so_far[deepest + 1 :].argmax()
    return slice(near.start + first, near.start + stop)


@dataclass(frozen=True, eq=False)
class _Series:
    """One series' `counts`, in steps of `step` days, or 0 if that is unknown.

    `days` count from 1 January as in a leap year. `sizes` are those of any offset. The `exposures`
    and `covariates` are for the rough model, which is fitted only if there is a suspect.
    """

    counts: Array
    steps: Array
    step: float
    days: np.ndarray | None
    sizes: Array
    exposures: Callable[[], list[Array]]
    covariates: Callable[[], list[np.ndarray]]

    @cached_property
    def _plain_means(self) -> Array:
        """By the weekday and the hour alone. Rows without dates may be days too."""
        return _with_levels(self.counts, self.sizes, self._weekdays)

    @cached_property
    def _exposures(self) -> list[Array]:
        return self.exposures()

    @property
    def _weekdays(self) -> np.ndarray:
        return self.steps.astype(np.intp) % (round(7 / (self.step or 1)) if self.step <= 1 else 1)

    @cached_property
    def _means(self) -> Array:
        """Of the rough model, by a few steps of iterated least squares."""
        columns, factors, angles = (
            [self.steps],
            [self._weekdays],
            2 * np.pi * self.steps * self.step / YEAR,
        )
        if 0 < self.step < YEAR / 8:
            columns += [wave(k * angles) for k in (1, 2) for wave in (np.sin, np.cos)]
        for x in self._exposures:
            low, high = np.percentile(x, [15, 85])
            columns += [x, np.minimum(x - low, 0), np.maximum(x - high, 0)]
        for x in self.covariates():
            (columns if x.dtype.kind == "f" else factors).append(x)
        design = np.array(columns) - np.mean(columns, axis=1, keepdims=True)
        design /= np.abs(design).max(axis=1, keepdims=True).clip(min=1e-300)
        design, means = np.r_[design, np.ones((1, len(angles)))], self._plain_means
        for _ in range(_ROUNDS):
            information, score = (design * means) @ design.T, design @ (self.counts - means)
            change = np.linalg.lstsq(information, score, rcond=1e-10)[0] @ design
            means = means * np.exp(change / max(np.abs(change).max() / 3, 1))
            for codes in factors:
                means = _with_levels(self.counts, means, codes)
        return means.clip(min=1e-3 * means.mean())

    def yearly_dips(self) -> np.ndarray:
        """The rows at a time of year that is low in most years."""
        found, days, step = np.zeros(len(self.counts), dtype=bool), self.days, int(self.step)
        if days is None or not 1 <= step <= 7:
            return found

        def by_start(values: np.ndarray) -> Array:
            sums = np.bincount(days, values, 366)
            return np.convolve(np.r_[sums, sums[: step - 1]], np.ones(step), "valid")

        plain, years = _Windows.by_width(self.counts, self._plain_means)(1), by_start(~found)
        suspects = _is_suspect(by_start(plain.observed), by_start(plain.beside), 1)
        if not (suspects := suspects & (years >= _FEWEST_YEARS)).any():
            return found
        rows = _Windows.by_width(self.counts, self._means)(1)
        spreads = rows.spreads / [np.ones(366), np.sqrt(years.clip(min=1))]
        scores = _scores(by_start(rows.observed), by_start(rows.lowest), spreads)
        scores[~suspects | (by_start(rows.observed < _EDGE * rows.lowest) < 0.8 * years)] = 0
        while scores.min() < -_Z:
            start = scores.argmin()
            found |= (days - start) % 366 < step
            scores[np.arange(start - step + 1, start + step) % 366] = 0
        return found

    def dips(self, known: np.ndarray) -> np.ndarray:
        """Any besides those that are `known`. The shortest are found first, and then filled in."""
        found, plain = known.copy(), _Windows.by_width(self.counts, self._plain_means)
        for width in (width for width in _WIDTHS if 8 * width < len(found)):
            runs = plain(width)
            if not (suspects := _is_suspect(runs.observed, runs.beside, width)).any():
                continue
            counts = np.where(found, self._means, self.counts)
            runs = _Windows.by_width(counts, self._means)(width)
            scores = _scores(runs.observed, runs.lowest, runs.spreads) * suspects
            for first, stop in _runs(scores < -_Z)[:_MOST_DIPS]:
                found[_extent(counts, self._means, first + scores[first:stop].argmin(), width)] = (
                    True
                )
        return found & ~known

    def _may_be_an_effect(self, run: slice) -> bool:
        """Whether it starts at an extreme exposure, or other rows with one like it are low too."""
        ratios = self.counts / self._means
        halfway = (1 + self.counts[run].sum() / self._means[run].sum()) / 2
        for x in self._exposures:
            if min(np.mean(x <= x[run.start]), np.mean(x >= x[run.start])) < _EXTREME:
                return True
            distances = np.abs(x - x[run.start])
            distances[run] = np.inf
            if np.sum(ratios[np.argpartition(distances, _ALIKE)[:_ALIKE]] < halfway) >= _ALSO_LOW:
                return True
        return False

    def too_low(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows to leave out; and the dips that may be the exposure's effect."""
        low, doubtful = self.yearly_dips(), np.zeros(len(self.counts), dtype=bool)
        for run in starmap(slice, _runs(self.dips(low))):
            is_at_an_end = run.start == 0 or run.stop == len(low)
            are_zeros = run.stop - run.start >= _SHORTEST_ZERO_RUN and not self.counts[run].any()
            is_sure = is_at_an_end or are_zeros or not self._may_be_an_effect(run)
            (low if is_sure else doubtful)[run] = True
        return low, doubtful


@dataclass(frozen=True, eq=False)
class LowCounts:
    """The search among a table's `rows`, which have these `exposures`.

    The `covariates` and any `offset` are on all the table's rows.
    """

    layout: Layout
    rows: Rows
    exposures: Mapping[str, Exposure]
    covariates: Sequence[CovariateColumn]
    offset: Array | None

    def _exposure_means(self, part: Rows) -> list[Array]:
        """Of each exposure: its first lag, its second, and the mean of the others."""
        means = []
        for exposure in self.exposures.values():
            ends, count = exposure.ends[part], len(exposure.lags)
            so_far = np.r_[0, exposure.series[ends[0] - count + 1 : ends[-1] + 1].cumsum()]
            ends, spans = ends - ends[0] + count, ((0, 1), (1, 2), (2, count))[:count]
            means += [
                (so_far[ends - first] - so_far[ends - stop]) / (stop - first)
                for first, stop in spans
            ]
        return means

    def _covariates(self, rows: Rows) -> list[np.ndarray]:
        """Numbers, or the codes of a factor."""
        columns = [(term.values.iloc[rows], term.spec.discrete) for term in self.covariates]
        terms = [pd.factorize(x)[0] if is_factor else x.to_numpy(float) for x, is_factor in columns]
        return [x for x in terms if x.dtype.kind == "f" or x.max() < _MOST_LEVELS]

    @cached_property
    def _calendar(self) -> tuple[float, np.ndarray | None]:
        """The `step` and the `days` of a `_Series`, for all the rows."""
        if not (times := self.layout.times) or times.dates is None:
            return 0.0, None
        places, distinct = pd.factorize(times.dates.to_numpy()[self.rows])
        dates = pd.DatetimeIndex(distinct)
        step = (dates.max() - dates.min()).days / max(np.ptp(times.steps[self.rows]), 1)
        days = dates.day_of_year - 1 + (~dates.is_leap_year & (dates.month > 2))
        return 1 / round(1 / step) if 0 < step < 1 else round(step), days.to_numpy(np.int16)[places]

    def _series(self, counts: Array, part: Rows) -> _Series:
        rows, (step, days) = self.rows[part], self._calendar
        return _Series(
            counts,
            self.layout.steps[rows],
            step,
            None if days is None else days[part],
            np.ones(len(rows)) if self.offset is None else np.exp(self.offset[rows]),
            partial(self._exposure_means, part),
            partial(self._covariates, rows),
        )

    def among(self, outcome: pd.Series, scale: float) -> tuple[np.ndarray, list[str]]:
        """The table's rows whose outcome, times its `scale`, is too low a count; and cautions."""
        counts, groups = outcome.to_numpy()[self.rows], self.layout.groups[self.rows]
        counts *= scale
        low, doubtful = np.zeros((2, len(outcome)), dtype=bool)
        parts = group_slices(groups)
        for part in (x.start + np.flatnonzero(~np.isnan(counts[x])) for x in parts):
            low[self.rows[part]] = zeros = unrecorded(counts[part])
            for piece in np.array_split(part[~zeros], len(part) // _MOST_ROWS + 1):
                if len(piece) >= _FEWEST_ROWS and counts[piece].mean() >= _LEAST_MEAN:
                    rows = self.rows[piece]
                    low[rows], doubtful[rows] = self._series(counts[piece], piece).too_low()
            low[self.rows[part[_catch_ups(counts[part], low[self.rows[part]])]]] = True

        def places(flags: np.ndarray) -> str:
            by_group = (self.rows[part] for part in parts)
            runs = (rows[[a, b - 1]] for rows in by_group for a, b in _runs(flags[rows]))
            return first_few([self.layout.place(*ends) for ends in runs], "; ", _MOST_NAMED)

        name, cautions = str(outcome.name), []
        if low.any():
            cautions.append(
                f"{name!r} is far too low {places(low)}: as in a holiday, or where counts are "
                f"provisional or were not recorded. That leaves out {low.sum():,} of its rows; to "
                f"keep them, give --as-is {shlex.quote(name)}."
            )
        if doubtful.any():
            cautions.append(
                f"{name!r} is far too low {places(doubtful)}. The exposure may have caused that, "
                "so it is kept. If it has another cause, leave it out with --exclude."
            )
        return low, cautions

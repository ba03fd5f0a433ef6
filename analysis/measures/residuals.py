"""What a fit's residuals show: serial correlation, and outbreaks that stand far above the fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from analysis.measures.metrics import Array

Indices = NDArray[np.intp]

MAX_LAG = 30
MIN_PAIRS = 20
SERIAL_SPANS = (1, 7)
"""The mean autocorrelation is tested over lags 1 to each of these."""
SERIAL_Z, SERIAL_CORRELATION = 3.0, 0.03
OUTBREAK_WIDTHS = (1, 2, 4, 8, 16, 32)
OUTBREAK_Z, OUTBREAK_CHANCE = 5.0, 0.01
"""In a long series z is raised, to keep the chance of any false outbreak below this."""
MAX_OUTBREAKS = 10


class Outbreak(NamedTuple):
    """The rows `start` to `stop` - 1, and their excess in standard deviations."""

    start: int
    stop: int
    score: float


def partial_autocorrelation(correlations: Array) -> Array:
    """Durbin and Levinson's recursion, from the autocorrelations at lags 1, 2, ...

    Those of a series with gaps may fit no stationary process beyond some lag. It stops there.
    """
    partial, coefficients = [], np.empty(0)
    for k, correlation in enumerate(correlations):
        unexplained = 1 - coefficients @ correlations[:k]
        last = (correlation - coefficients @ correlations[:k][::-1]) / unexplained
        if not abs(last) < 1:
            break
        coefficients = np.r_[coefficients - last * coefficients[::-1], last]
        partial.append(last)
    return np.array(partial)


def _running_total(values: Array) -> Array:
    return np.r_[0.0, np.cumsum(values)]


def _count_score(observed: Array, mean: Array, variance: Array) -> Array:
    """The root deviance of counts above their means, if negative binomial with these variances."""
    size = mean / np.maximum(variance / mean - 1, 1e-6)
    overdispersed = (observed + size) * np.log1p((observed - mean) / (mean + size))
    return np.sqrt(2 * np.maximum(special.xlogy(observed, observed / mean) - overdispersed, 0))


@dataclass(frozen=True, eq=False)
class ResidualSeries:
    """A fit's rows in order of group and time, with at most one for each time in a group.

    `variance` is V(mu), without the dispersion. `times` are whole steps. `discrete` is true of
    counts and binary outcomes. The fit must not be perfect.
    """

    observed: Array
    fitted: Array
    variance: Array
    groups: Indices
    times: Array
    discrete: bool

    @cached_property
    def pearson(self) -> Array:
        return (self.observed - self.fitted) / np.sqrt(self.variance)

    @cached_property
    def _mean_square(self) -> float:
        return float(np.mean(self.pearson**2))

    @cached_property
    def _clock(self) -> Indices:
        """Times on one axis, on which different groups are too far apart to be compared."""
        far = 2 * max(MAX_LAG, *OUTBREAK_WIDTHS)
        steps = np.where(np.diff(self.groups) == 0, np.minimum(np.diff(self.times), far), far)
        return _running_total(steps).astype(np.intp)

    def autocorrelation(self) -> tuple[Array, Array]:
        """The mean of e[t] e[t - k] over that of e², and the number of pairs, for k = 1, 2, ...

        It ends before the first lag with too few pairs.
        """
        products, pairs = np.zeros((2, MAX_LAG + 2))
        for shift in range(1, MAX_LAG + 1):
            lags = np.minimum(self._clock[shift:] - self._clock[:-shift], MAX_LAG + 1)
            products += np.bincount(lags, self.pearson[shift:] * self.pearson[:-shift], len(pairs))
            pairs += np.bincount(lags, minlength=len(pairs))
        known = slice(1, 1 + int(np.argmin(np.r_[pairs[1:-1], 0] >= MIN_PAIRS)))
        return products[known] / pairs[known] / self._mean_square, pairs[known]

    def serial_correlation(self) -> tuple[bool, Indices]:
        """Whether the residuals are positively correlated overall, and the groups where they are.

        The statistic is the sum of e[t] (e[t - 1] + ... + e[t - span]). Its variance is the larger
        of the usual one and the sum of its terms' squares, which allows for heavy tails. Negative
        correlation is ignored, since fitting a trend or strata brings it about. The residuals are
        centred first: where latent noise takes up the large counts, most of the rest are negative.
        """
        centred = self.pearson - self.pearson.mean()
        rows, totals = np.arange(len(centred)), _running_total(centred)
        count = len(np.unique(self.groups))
        # Together, the groups get a tenth of the overall test's chance of a false alarm.
        group_z = -special.ndtri(special.ndtr(-SERIAL_Z) / (10 * count))
        correlated = []
        for span in SERIAL_SPANS:
            first = np.searchsorted(self._clock, self._clock - span)
            terms = centred * (totals[rows] - totals[first]) / self._mean_square
            by_group = [np.bincount(self.groups, x) for x in (terms, terms**2, rows - first)]
            score, squares, pairs = (np.r_[sums.sum(), sums] for sums in by_group)
            z = np.r_[SERIAL_Z, np.full(len(score) - 1, group_z)]
            least = np.maximum(z * np.sqrt(np.maximum(squares, pairs)), SERIAL_CORRELATION * pairs)
            correlated.append((score > least) & (pairs >= MIN_PAIRS))
        either = np.any(correlated, axis=0)
        return bool(either[0]), np.flatnonzero(either[1:])

    def outbreaks(self) -> list[Outbreak]:
        """The runs of rows that stand furthest above the fit, the furthest first."""
        windows = [window for width in OUTBREAK_WIDTHS for window in self._high_windows(width)]
        outbreaks: list[Outbreak] = []
        while windows and len(outbreaks) < MAX_OUTBREAKS:
            outbreak = self._with_best_ends(
                max(windows, key=lambda window: window.score), outbreaks
            )
            outbreaks.append(outbreak)
            windows = [w for w in windows if w.stop < outbreak.start or w.start > outbreak.stop]
        return outbreaks

    def _high_windows(self, width: int) -> list[Outbreak]:
        """The windows of `width` rows whose total is over `OUTBREAK_Z` deviations above the fit.

        The dispersion is that of the rows outside the window: in its group or in all, whichever
        is larger. Serial correlation spreads the windows' totals, so it is enlarged to match their
        median absolute deviation.
        """
        n = len(self.pearson)
        if n < width + MIN_PAIRS:
            return []
        starts = np.flatnonzero(self._clock[width - 1 :] - self._clock[: n - width + 1] < 2 * width)
        if not len(starts):
            return []

        def total(values: Array) -> Array:
            running = _running_total(values)
            return (running[width:] - running[:-width])[starts]

        squares, groups = self.pearson**2, self.groups[starts]
        inside, excess = total(squares), total(self.observed - self.fitted)
        others = np.maximum(np.bincount(self.groups)[groups] - width, 1)
        in_group = (np.bincount(self.groups, squares)[groups] - inside) / others
        dispersion = np.maximum(in_group, (squares.sum() - inside) / (n - width))
        floor = 1.0 if self.discrete else 1e-9 * self._mean_square
        variance = np.maximum(dispersion, floor) * np.maximum(total(self.variance), 1e-12)
        scores = excess / np.sqrt(variance)
        spread = max(1.0, 1.4826 * float(np.median(np.abs(scores - np.median(scores)))))
        scores /= spread
        z = max(OUTBREAK_Z, -special.ndtri(OUTBREAK_CHANCE / (n * len(OUTBREAK_WIDTHS))))
        high = np.flatnonzero(scores > z)
        if self.discrete and len(high):
            mean = np.maximum(total(self.fitted)[high], 1e-12)
            scores[high] = _count_score(mean + excess[high], mean, spread**2 * variance[high])
            high = high[scores[high] > z]
        return [Outbreak(int(starts[k]), int(starts[k]) + width, float(scores[k])) for k in high]

    def _with_best_ends(self, window: Outbreak, earlier: list[Outbreak]) -> Outbreak:
        """The run through the window's peak with the largest sum of (e - half the window's mean).

        It stays clear of the `earlier` outbreaks.
        """
        inside = self.pearson[window.start : window.stop]
        peak, reach = window.start + int(inside.argmax()), 2 * max(OUTBREAK_WIDTHS)
        low, high = np.searchsorted(self._clock, self._clock[peak] + np.array([1 - reach, reach]))
        low = max([low, *(other.stop for other in earlier if other.stop <= peak)])
        high = min([high, *(other.start for other in earlier if other.start > peak)])
        gains = _running_total(self.pearson[low:high] - inside.mean() / 2)
        start = low + int(gains[: peak - low + 1].argmin())
        stop = peak + 1 + int(gains[peak - low + 1 :].argmax())
        return Outbreak(int(start), stop, window.score)

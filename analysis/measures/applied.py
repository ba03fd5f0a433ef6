"""The measures that applied work cares about: for one fit, and then over the replicates."""

from collections.abc import Mapping

import numpy as np

from analysis.measures import metrics, published
from analysis.measures.metrics import ALPHA, Array, Measure
from analysis.measures.published import Attribution, Quantity

TARGET = "applied"
"""The `target` of their rows in summary.csv."""

METRICS = (
    *(f"{what}_{how}" for what in ("minimum", "fraction") for how in ("bias", "rmse", "coverage")),
    *("declared", "band_coverage", "lag_precision", "lag_recall"),
    *("model_se", "empirical_se", "se_ratio"),
)

_CRITICAL = 0.01
"""A lag is critical if its true effect reaches this share of the greatest at any lag."""
_TIED = 1e-9

Numbers = dict[str, float]


def minimum(grid: Array, truth: Array, estimate: Array, draws: Array | None) -> Numbers:
    """The error of the minimum-risk exposure on a `grid`, and whether its interval covers it.

    Where the true curve is flat at its lowest, any of those values is right. If it is flat
    everywhere there is no minimum.
    """
    if len(grid) < 2 or not np.ptp(truth):
        return {}
    right = grid[truth <= truth.min() + _TIED * np.ptp(truth)]
    drawn = [] if draws is None else [grid[draws.argmin(axis=1)]]
    value, lower, upper = Quantity.of(grid[estimate.argmin()], drawn, attained=True)
    found = {"minimum_error": float(min(value - right, key=abs))}
    if drawn:
        found["minimum_coverage"] = float(((lower <= right) & (right <= upper)).any())
    return found


def fraction(
    grid: Array, reference: float, onward: Array, truth: Array, estimate: Array, draws: Array | None
) -> Numbers:
    """The error of the forward attributable fraction, and whether its interval covers it.

    `onward` is as in `Attribution`. An exposure beyond the grid counts as at its end.
    """
    if not onward[:, 1].any():
        return {}
    nodes = published.nodes(grid, reference, len(grid))
    given = np.vstack([truth, estimate, *([] if draws is None else [draws])])
    curves = np.zeros((len(given), len(nodes), 1))
    curves[:, np.searchsorted(nodes, grid), 0] = given
    nothing = np.empty((0, 1))
    shares = Attribution(nothing, nothing[:, 0], onward, nodes, reference).fractions(curves)
    true, value, drawn = *shares["forward"][:2], shares["forward"][2:]
    found = {"fraction_error": float(value - true)}
    if len(drawn):
        lower, upper = np.quantile(drawn, [ALPHA / 2, 1 - ALPHA / 2])
        found["fraction_coverage"] = float(lower <= true <= upper)
    return found


def band(truth: Array, estimate: Array, draws: Array | None) -> Numbers:
    """Whether a simultaneous 95% band excludes no effect, and whether it holds the whole truth.

    The band is the estimate, give or take the multiple of the draws' standard deviations that
    holds 95% of them whole.
    """
    if draws is None or not len(truth):
        return {}
    spread = draws.std(axis=0)
    largest = (np.abs(draws - draws.mean(axis=0)) / np.where(spread, spread, 1)).max(axis=1)
    reach = np.quantile(largest, 1 - ALPHA) * spread + _TIED * np.abs(estimate).max()
    return {
        "declared": float((np.abs(estimate) > reach).any()),
        "band_coverage": float((np.abs(estimate - truth) <= reach).all()),
    }


def critical_lags(truth: Array, lower: Array, upper: Array) -> Numbers:
    """Counts of lags, from surfaces (grid, lags). A lag is flagged if an interval excludes 0."""
    sizes, flagged = np.abs(truth).max(axis=0), ((lower > 0) | (upper < 0)).any(axis=0)
    if not sizes.any():
        return {}
    critical = sizes >= _CRITICAL * sizes.max()
    hits = float(np.sum(flagged & critical))
    return {
        "lag_hits": hits,
        "lags_flagged": float(flagged.sum()),
        "lag_recall": hits / critical.sum(),
    }


def over_replicates(each: Mapping[str, Array], spread: Array) -> dict[str, Measure]:
    """The measures, from the numbers that every replicate has.

    `spread` is each replicate's mean squared distance from the mean estimate.
    """
    found = {name: metrics.mean(each[name]) for name in METRICS if name in each}
    for name in ("minimum", "fraction"):
        if (errors := each.get(f"{name}_error")) is not None:
            found |= {f"{name}_bias": metrics.mean(errors), f"{name}_rmse": metrics.rmse(errors**2)}
    if "lag_hits" in each:
        found["lag_precision"] = metrics.ratio_of_means(each["lag_hits"], each["lags_flagged"])
    if each and (count := len(spread)) > 1:
        found["empirical_se"] = metrics.rmse(variances := spread * count / (count - 1))
        if "variance" in each:
            found["model_se"] = metrics.rmse(each["variance"])
            found["se_ratio"] = metrics.rmse_ratio(each["variance"], variances)
    return found

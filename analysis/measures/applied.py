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
    *("declared", "band_declared", "band_coverage", "lag_precision", "lag_recall"),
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
    true_minima = grid[truth <= truth.min() + _TIED * np.ptp(truth)]
    drawn_minima = [] if draws is None else [grid[draws.argmin(axis=1)]]
    value, lower, upper = Quantity.of(grid[estimate.argmin()], drawn_minima, attained=True)
    measures = {"minimum_error": float(min(value - true_minima, key=abs))}
    if drawn_minima:
        measures["minimum_coverage"] = float(
            ((lower <= true_minima) & (true_minima <= upper)).any()
        )
    return measures


def fraction(
    grid: Array, reference: float, onward: Array, truth: Array, estimate: Array, draws: Array | None
) -> Numbers:
    """The error of the forward attributable fraction, and whether its interval covers it.

    `onward` holds each time's exposure and the mean count over the lags that follow it. An
    exposure beyond the grid counts as at its end.
    """
    if not onward[:, 1].any():
        return {}
    nodes = published.nodes(grid, reference, len(grid))
    cumulative = np.vstack([truth, estimate, *([] if draws is None else [draws])])
    curves = np.zeros((len(cumulative), len(nodes), 1))
    curves[:, np.searchsorted(nodes, grid), 0] = cumulative
    nothing = np.empty((0, 1))
    shares = Attribution(nothing, nothing[:, 0], onward, nodes, reference).fractions(curves)
    true, value, drawn = *shares["forward"][:2], shares["forward"][2:]
    measures = {"fraction_error": float(value - true)}
    if len(drawn):
        lower, upper = np.quantile(drawn, [ALPHA / 2, 1 - ALPHA / 2])
        measures["fraction_coverage"] = float(lower <= true <= upper)
    return measures


def band(truth: Array, estimate: Array, draws: Array | None) -> Numbers:
    """Whether a simultaneous 95% band excludes no effect, and whether it holds the whole truth.

    The band is estimate +- c sd, where sd is the draws' pointwise standard deviation and c is the
    95% quantile of each draw's max |draw - mean| / sd.
    """
    if draws is None or not len(truth):
        return {}
    sd = draws.std(axis=0)
    largest = (np.abs(draws - draws.mean(axis=0)) / np.where(sd, sd, 1)).max(axis=1)
    half_width = np.quantile(largest, 1 - ALPHA) * sd + _TIED * np.abs(estimate).max()
    return {
        "declared": float((np.abs(estimate) > half_width).any()),
        "band_coverage": float((np.abs(estimate - truth) <= half_width).all()),
    }


def with_own_test(measures: Numbers, p_value: float) -> Numbers:
    """A method's own test declares the effect, and its band's verdict becomes `band_declared`."""
    by_band = {"band_declared": measures["declared"]} if "declared" in measures else {}
    return measures | by_band | {"declared": float(p_value <= ALPHA)}


def critical_lags(truth: Array, lower: Array, upper: Array) -> Numbers:
    """Count the flagged and the critical lags, from surfaces (grid, lags).

    A lag is flagged if its interval excludes 0 at any grid value.
    """
    sizes = np.abs(truth).max(axis=0)
    flagged = ((lower > 0) | (upper < 0)).any(axis=0)
    if not sizes.any():
        return {}
    critical = sizes >= _CRITICAL * sizes.max()
    hits = float(np.sum(flagged & critical))
    return {
        "lag_hits": hits,
        "lags_flagged": float(flagged.sum()),
        "lag_recall": hits / critical.sum(),
    }


def over_replicates(samples: Mapping[str, Array], spread: Array) -> dict[str, Measure]:
    """The applied measures, from `samples`: each per-fit number's value in every replicate.

    `spread` is each replicate's mean squared distance from the mean estimate.
    """
    measures = {name: metrics.rate(samples[name]) for name in METRICS if name in samples}
    for name in ("minimum", "fraction"):
        if (errors := samples.get(f"{name}_error")) is not None:
            measures[f"{name}_bias"] = metrics.mean(errors)
            measures[f"{name}_rmse"] = metrics.rmse(errors**2)
    if "lag_hits" in samples:
        hits, flagged = samples["lag_hits"], samples["lags_flagged"]
        value, mcse = metrics.ratio_of_means(hits, flagged)
        least = metrics.least_mcse(hits[flagged > 0] / flagged[flagged > 0])
        measures["lag_precision"] = Measure(value, max(mcse, least))
    if samples and (count := len(spread)) > 1:
        variances = spread * count / (count - 1)
        measures["empirical_se"] = metrics.rmse(variances)
        if "variance" in samples:
            measures["model_se"] = metrics.rmse(samples["variance"])
            measures["se_ratio"] = metrics.rmse_ratio(samples["variance"], variances)
    return measures

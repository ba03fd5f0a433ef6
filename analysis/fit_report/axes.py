"""What the figures of a fit share: a curve with its band, and axes that suit the data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FixedLocator, LogLocator, NullLocator

from analysis.fit_report.estimates import TableFit, measure, natural
from analysis.fit_report.wording import axis_label, rounded, with_noise, with_unit
from analysis.render import style

_LONG_TAIL = 0.25

BAND: tuple[str, dict[str, Any]] = (
    "pointwise 95% interval",
    {"color": "0.5", "alpha": 0.3, "linewidth": 7, "solid_capstyle": "butt"},
)
"""A legend's entry."""


def name_panel(fit: TableFit, ax: Axes, estimator: str, exposure: str) -> None:
    """Title a panel with its estimator and the value that its effects are against."""
    value = fit.record["exposures"][exposure]["reference"]
    if value == "minimum":
        quantities = fit.quantities(exposure).get(estimator, {})
        found = quantities.get("minimum", quantities.get("reference"))
        value = None if found is None else rounded(fit, exposure, found[0])
    against = "its minimum" if value is None else style.short(with_unit(fit, exposure, value))
    noise = with_noise(fit, estimator).removeprefix(estimator)
    ax.set_title(f"{style.short(estimator)}{noise}\nagainst {against}")


def curve(fit: TableFit, ax: Axes, rows: Any, look: dict[str, Any], alpha: float) -> None:
    """The estimates against the rows' `value`, in a band of this opacity."""
    lower, upper = (natural(fit, rows[limit]) for limit in ("lower", "upper"))
    ax.fill_between(rows.value, lower, upper, color=look["color"], alpha=alpha, linewidth=0)
    ax.plot(rows.value, natural(fit, rows.estimate), **look)


def height_of_minimum(rows: Any, value: float) -> float:
    """The lower of the estimates on either side of it, since the curve may step in between."""
    place = int(np.searchsorted(rows.value, value))
    return float(rows.estimate.iloc[max(place - 1, 0) : place + 1].min())


def bulk(fit: TableFit, exposure: str) -> tuple[float, float]:
    """The 0.1st and 99.9th percentiles; in a folder that lacks them, the range."""
    about = fit.record["exposures"][exposure]
    low, high = about.get("bulk", (0, 0))
    return (low, high) if low < high else (about["percentiles"][0], about["percentiles"][-1])


def exposure_limits(fit: TableFit, exposure: str) -> tuple[float, float]:
    """The grid's ends. Unless the grid is the user's, a long thin tail of the data is cut off."""
    grid = fit.part(fit.estimators[0], exposure, "cumulative").value
    first, last = float(grid.min()), float(grid.max())
    spec, (low, high) = fit.record["model"]["exposure"][exposure], bulk(fit, exposure)
    if "grid" in spec:
        return first, last
    named = [
        x for x in (spec.get("reference"), *spec.get("at", ())) if not isinstance(x, str | None)
    ]
    low, high = min([low, *named]), max([high, *named])
    tail = _LONG_TAIL * (high - low)
    return low if low - first > tail else first, high if last - high > tail else last


def set_exposure_axis(fit: TableFit, ax: Axes, exposure: str) -> None:
    """An exposure that was fitted on a log scale is drawn on one, with its original values."""
    transform = fit.record["model"]["exposure"][exposure].get("transform")
    low, high = exposure_limits(fit, exposure)
    if transform == "log":
        ax.set_xlim(low, high)
        style.log_axis(ax, "x")
    ax.set(xlim=(low, high), xlabel=axis_label(fit, exposure))


def effect_limits(
    fit: TableFit, exposure: str, curves: Iterable[pd.DataFrame]
) -> tuple[float, float]:
    """On the link scale: room for estimates in the `bulk`, and for limits from 1% to 99%."""
    seen, inner = [0.0], [fit.percentile(exposure, p) for p in (1, 99)]
    for rows in curves:
        covered, supported = rows.value.between(*bulk(fit, exposure)), rows.value.between(*inner)
        estimates = rows.estimate[covered] if covered.any() else rows.estimate
        seen += [*estimates, *rows.lower[supported].dropna(), *rows.upper[supported].dropna()]
    return min(seen), max(seen)


def set_effect_axis(fit: TableFit, ax: Axes, low: float, high: float, below: float = 0.0) -> None:
    """From `low` to `high` on the link scale, with a margin, and a share `below` without ticks.

    Ratios that span more than a factor of 3 get a logarithmic axis.
    """
    is_log = measure(fit) != "Difference" and high - low > np.log(3)
    ends = np.array([low, high]) if is_log else natural(fit, np.array([low, high]))
    width = float(np.ptp(ends)) or 0.1
    limits = ends + width * np.array([-0.07, 0.07])
    floor = limits[0] - 1.14 * width * below / (1 - below)
    if is_log:
        limits, floor = natural(fit, limits), natural(fit, floor)
    ax.set_ylim(*limits)
    if is_log:
        style.log_axis(ax, "y")
        ax.yaxis.set_minor_locator(NullLocator())
        if limits[1] < 20 * limits[0]:
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    if below:
        ticks = ax.yaxis.get_major_locator().tick_values(*limits)
        ax.yaxis.set_major_locator(FixedLocator([x for x in ticks if x >= limits[0]]))
    ax.set_ylim(floor, limits[1])


def date_axis(ax: Axes, most: int) -> None:
    """For places that are days since 1970, as are matplotlib's dates."""
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=most))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))

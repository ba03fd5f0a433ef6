"""The figure of a sensitivity analysis: the main summaries against each choice."""

from itertools import product
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from analysis.render import style
from analysis.sensitivity_report.refits import NUMBERS, Refits

_WIDEST_LINEAR_RATIO = 10


def _looks(refits: Refits) -> dict[tuple[str, str], dict[str, Any]]:
    """A colour and a marker for each estimator, which is hollow under serial noise."""
    fitted = set(zip(refits.summaries.estimator, refits.summaries.noise, strict=True))
    pairs = product(enumerate(refits.values("estimator")), refits.values("noise"))
    return {
        (name, noise): style.point(index) | ({"markerfacecolor": "w"} if noise == "serial" else {})
        for (index, name), noise in pairs
        if (name, noise) in fitted
    }


def _panel(ax: Axes, refits: Refits, rows: pd.DataFrame, choice: str) -> None:
    """Each method's estimate and limits at each value of the `choice`, side by side."""
    values, looks = refits.values(choice), _looks(refits)
    rows = refits.at_baseline(rows, choice, "noise", "estimator")
    for k, ((name, noise), look) in enumerate(looks.items()):
        series = rows[(rows.estimator == name) & (rows.noise == noise)]
        shift = 0.7 * ((k + 0.5) / len(looks) - 0.5)
        places = np.array([values.index(value) for value in series[choice]]) + shift
        ax.vlines(places, series.lower, series.upper, color=look["color"], linewidth=1.1)
        ax.plot(places, series.estimate, **look)
    given = values.index(refits.baseline[choice])
    ax.axvspan(given - 0.5, given + 0.5, color="0.93", linewidth=0, zorder=0)
    ax.set_xticks(range(len(values)), map(str, values))
    ax.set_xlim(-0.5, len(values) - 0.5)


def across_choices(refits: Refits, exposure: str, rows: pd.DataFrame) -> Figure:
    """A row of panels for each main quantity, and a column for the trend and for the last lag."""
    headlines = refits.headlines(exposure, rows)
    choices = [c for c in ("trend_df", "last_lag") if c in refits.varied] or ["last_lag"]
    widths = [len(refits.values(choice)) for choice in choices]
    figure = Figure(figsize=(min(max(7.0, 1.2 + sum(widths)), 14), 0.6 + 1.8 * len(headlines)))
    axes = figure.subplots(
        len(headlines), len(choices), squeeze=False, sharey="row", width_ratios=widths
    )
    for panels, headline in zip(axes, headlines, strict=True):
        for ax, choice in zip(panels, choices, strict=True):
            _panel(ax, refits, rows[rows.quantity == headline.quantity], choice)
            if headline.null is not None:
                ax.axhline(headline.null, **style.GUIDE)
        panels[0].set_ylabel(fill(headline.label, 24))
        numbers = rows[rows.quantity == headline.quantity][NUMBERS]
        least, most = numbers.min(axis=None), numbers.max(axis=None)
        if headline.null == 1 and 0 < _WIDEST_LINEAR_RATIO * least < most:
            panels[0].set_ylim(min(least, 1) / 1.2, max(most, 1) * 1.2)
            style.log_axis(panels[0], "y")
        if headline.form.endswith("%"):
            panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    for ax, choice in zip(axes[-1], choices, strict=True):
        ax.set_xlabel(style.short(refits.title(choice), 36))
    figure.suptitle(f"{style.short(exposure)}, against {refits.reference(exposure)}")
    figure.align_ylabels()
    entries = [
        (f"{name}, serial" if noise == "serial" else name, look)
        for (name, noise), look in _looks(refits).items()
    ]
    style.legend(figure, entries)
    return figure

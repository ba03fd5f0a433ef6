"""The tables of the applied measures, and the zip plot."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from analysis.measures.cells import Panel
from analysis.measures.summary import Summary
from analysis.render import style
from analysis.render.formats import TextTable
from analysis.study_report.tables import by_estimator, over_whole_grid

_MOST_ZIPPED = 12
_COVERS, _MISSES = style.colour(5), style.colour(4)

_TABLES = {
    (
        "published",
        "The minimum-risk exposure and the attributable fraction",
        "The minimum is sought on the grid, from the data's 1st to their 99th percentile. The "
        "fraction is the forward one, of counts, against the reference. Coverage is of 95% limits "
        "from draws.",
    ): {
        "Minimum: bias": "minimum_bias",
        "RMSE ": "minimum_rmse",
        "Coverage ": "minimum_coverage",
        "Fraction: bias": "fraction_bias",
        "RMSE": "fraction_rmse",
        "Coverage": "fraction_coverage",
    },
    (
        "detection",
        "Declared effects and critical lags",
        "An effect is declared where a simultaneous 95% band from the draws excludes zero, or by "
        "the method's own test if it has one. That rate is the power, or the false alarms where "
        "there is no effect. A lag is flagged if its interval excludes zero at any value.",
    ): {
        "Declared": "declared",
        "Band's coverage": "band_coverage",
        "Lags: precision": "lag_precision",
        "Recall": "lag_recall",
    },
    (
        "standard-errors",
        "Model against empirical standard error",
        "Each is a root mean square over the grid. Below 1, the model understates how far its "
        "estimates vary; it may also be biased.",
    ): {"Model": "model_se", "Empirical": "empirical_se", "Ratio": "se_ratio"},
}


def tables(summary: Summary) -> list[TextTable]:
    """The applied measures' tables, which have no rows unless the study asked for them."""

    def asked(panel: Panel) -> bool:
        return not panel.group and bool(summary.study["dgps"][panel.dgp].get("applied"))

    return [
        by_estimator(summary, "cumulative", over_whole_grid(metrics), heading, asked)
        for heading, metrics in _TABLES.items()
    ]


def zip_plot(summary: Summary, panels: Sequence[Panel]) -> Figure:
    """Each replicate's interval at one value, minus the truth, ranked by |error| / half-width."""
    names = summary.giving("cumulative", limits=True)[:_MOST_ZIPPED]
    titles = [f"{style.short(p.label, 18)} at {p.grid[p.focus]:.3g}" for p in panels]
    figure, axes = style.panel_grid(len(names), titles, 0.9, sharex="col", sharey=True)
    for (row, column), ax in np.ndenumerate(axes):
        cell = summary.cells.get((panels[column], names[row], "cumulative"))
        if cell and len(cell.zipped):
            error, lower, upper = cell.zipped.T
            half = np.where(error > 0, error - lower, upper - error)
            order = np.argsort(np.abs(error) / np.maximum(half, 1e-300), kind="stable")
            colours = np.where((lower <= 0) & (upper >= 0), _COVERS, _MISSES)[order]
            places = 100 * (np.arange(len(order)) + 0.5) / len(order)
            thickness = 45 / len(order)
            ax.hlines(places, lower[order], upper[order], colours, linewidth=min(thickness, 3))
        ax.axvline(0, color="black", linewidth=0.8)
        ax.axhline(95, **style.GUIDE)
    for ax, name in zip(axes[:, 0], names, strict=True):
        ax.set(ylim=(0, 100), yticks=[0, 50, 95])
        ax.set_ylabel(style.short(name), rotation=0, ha="right", va="center")
    for ax in axes[-1]:
        ax.set_xlabel("Interval less the truth")
    style.legend(figure, [("covers", {"color": _COVERS}), ("misses", {"color": _MISSES})])
    return figure

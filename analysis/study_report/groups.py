"""The section of a study's report on the groups' own effects."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from analysis.measures.cells import Panel
from analysis.measures.summary import Summary
from analysis.render import style
from analysis.render.document import Plot, Section
from analysis.render.formats import TextTable, measures
from analysis.study_report.figures import TRUTH, bar, draw_mean_curves, line_keys, shown

_MOST_GROUPS, _MOST_SCENARIOS = 12, 6


def curves(summary: Summary, panel: Panel) -> Figure:
    """A small panel for each group, with its true curve and each estimator's mean estimate."""
    groups, overall = summary.groups[panel][:_MOST_GROUPS], style.GUIDE
    titles = [str(group.group) for group in groups]
    figure, axes = style.small_multiples(titles, "Cumulative effect", 4, sharex=True, sharey=True)
    for ax, group in zip(axes, groups, strict=True):
        ax.plot(panel.grid, panel.truth("cumulative"), **overall)
        draw_mean_curves(ax, summary, group)
        ax.set_xlabel(style.short(panel.exposure))
    style.legend(figure, [("truth", TRUTH), ("overall truth", overall), *line_keys(summary)])
    return figure


def forest(summary: Summary, panel: Panel) -> Figure:
    """Each estimator's RMSE and coverage in each group, and their mean over all the groups."""
    rows = [*summary.groups[panel][:_MOST_GROUPS], summary.means[panel]]
    names = shown(summary)
    height = len(rows) * (0.12 + 0.07 * len(names))
    figure, axes = style.panel_grid(1, ["RMSE", "Coverage"], height, sharey=True)
    for ax, metric, most in zip(axes[0], ("rmse", "coverage"), (np.inf, 1.0), strict=True):
        for row, group in enumerate(rows):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95" if row % 2 else "white", zorder=0)
            for i, name in enumerate(names):
                value, mcse = summary.measure(group, name, "cumulative", "total", metric)
                place, look = row + 0.8 * ((i + 0.5) / len(names) - 0.5), style.point(i)
                ax.errorbar(value, place, xerr=bar(value, mcse, most), **look, markersize=3.5)
    axes[0, 0].set_xlim(left=0)
    axes[0, 1].axvline(0.95, **style.GUIDE)
    axes[0, 0].set_yticks(range(len(rows)), [style.short(str(group.group)) for group in rows])
    axes[0, 0].set_ylim(len(rows) - 0.5, -0.5)
    style.legend(figure, [(name, style.point(i)) for i, name in enumerate(names)])
    return figure


def rejection_table(summary: Summary) -> TextTable:
    rates = measures([rate for rate, _ in summary.rejection_rates.values()])
    rows = [
        (panel.label, name, test, rate)
        for (panel, name, test), rate in zip(summary.rejection_rates, rates, strict=True)
    ]
    caption = "The share of replicates with p at most 0.05: the power, or the size if it is null."
    header = ("scenario", "estimator", "test", "rejected")
    return TextTable("tests", "Tests of effect modification", caption, header, rows, labels=3)


def section(summary: Summary) -> Section:
    plots = []
    for number, panel in enumerate(list(summary.groups)[:_MOST_SCENARIOS], start=1):
        measured = f"{panel.label}: the cumulative curve in each group, with 95% Monte Carlo bars."
        drawn = f"{panel.label}: each group's mean estimates against its truth, on the link scale."
        plots.append(Plot(f"groups-forest-{number}", measured, partial(forest, summary, panel)))
        plots.append(Plot(f"groups-curves-{number}", drawn, partial(curves, summary, panel)))
    text = (
        "Each group is scored on the part of the grid that its own exposure spans. An estimator "
        "that pools the groups is scored in each by its overall effect. The figures show up to "
        f"{_MOST_GROUPS} groups of {_MOST_SCENARIOS} scenarios, and summary.csv has them all."
    )
    return Section("Groups", [*plots, rejection_table(summary)], [text])

"""The leaderboard's section of a report."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from analysis.measures.leaderboard import Leaderboard
from analysis.measures.metrics import Measure
from analysis.render import style
from analysis.render.document import Plot, Section
from analysis.render.formats import MISSING, TextTable


def number(value: float, form: str = ".2f") -> str:
    return format(value, form) if np.isfinite(value) else MISSING


def with_mcse(measure: Measure) -> str:
    value, mcse = measure
    return f"{value:.2f} ({number(mcse)})" if np.isfinite(value) else MISSING


def table(board: Leaderboard, slug: str = "leaderboard", title: str = "Leaderboard") -> TextTable:
    rows = [
        (
            str(row["rank"]),
            row["estimator"],
            with_mcse(Measure(row["relative_rmse"], row["relative_rmse_mcse"])),
            f"{row['worst_ratio']:.1f}",
            *(number(row[k]) for k in ("coverage", "interval_score", "false_alarms", "power")),
            str(row["failures"]),
            number(row["relative_time"], ".2g" if row["relative_time"] < 10 else ".0f"),
        )
        for row in board.table.to_dict("records")
    ]
    header = ["Rank", "Estimator", "Relative RMSE", "Worst", "Coverage", "Interval score"]
    header += ["False alarms", "Power", "Failures", "Time"]
    caption = (
        f"Over {len(board.dgps)} scenarios of {len(board.replicates)} replicates. Relative RMSE is "
        "the geometric mean of the cumulative curve's RMSE over each scenario's best, with its "
        "MCSE, and Worst is the greatest such ratio. The interval score is relative in that way. "
        "Failures count fits that failed, were refused or are missing; any puts a method after the "
        "methods with none. Time is over that of dlnam, and is rough."
    )
    return TextTable(slug, title, caption, header, rows)


def _ratios(board: Leaderboard, dgp: str) -> list[Measure]:
    """Each method's RMSE over the scenario's best, in order of rank; NaN if it has no fit."""
    names = board.table.estimator
    return [board.ratios[dgp, name] if board.fitted[dgp, name] else Measure() for name in names]


def by_scenario(board: Leaderboard) -> TextTable:
    names = list(board.table.estimator)
    rows = [(dgp, *map(with_mcse, _ratios(board, dgp))) for dgp in board.dgps]
    title, caption = "RMSE over each scenario's best", "Paired MCSEs are in brackets."
    return TextTable("leaderboard-scenarios", title, caption, ["Scenario", *names], rows, labels=1)


def heat_map(board: Leaderboard) -> Figure:
    names = list(board.table.estimator)
    values = np.array([[ratio.value for ratio in _ratios(board, dgp)] for dgp in board.dgps])
    figure = Figure(figsize=(max(7.0, 2.2 + 0.6 * len(names)), 1.3 + 0.27 * len(values)))
    ax = figure.subplots()
    ax.imshow(values, cmap="OrRd", norm=LogNorm(1, 10), aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        text, colour = number(value, ".2f" if value < 10 else ".0f"), "w" if value > 5 else "k"
        ax.text(column, row, text, ha="center", va="center", color=colour)
    ax.set_xticks(range(len(names)), map(style.short, names), rotation=30, ha="right")
    ax.set_yticks(range(len(values)), map(style.short, board.dgps))
    return figure


def accuracy_against_time(board: Leaderboard) -> Figure:
    figure, axes = style.panel_grid(1, [""], 3.0)
    ax, rows = axes[0, 0], board.table.to_dict("records")
    for index, row in enumerate(rows):
        reach = 1.96 * np.nan_to_num(row["relative_rmse_mcse"])
        ax.errorbar(row["relative_time"], row["relative_rmse"], reach, **style.point(index))
    ax.axhline(1, **style.GUIDE)
    ax.set(xlabel="Time for a fit, over that of dlnam", ylabel="Relative RMSE")
    style.log_axis(ax, "x")
    style.legend(figure, [(row["estimator"], style.point(k)) for k, row in enumerate(rows)])
    return figure


def standing(board: Leaderboard, names: Collection[str], where: str = "") -> Iterator[str]:
    """A sentence about the rank of each of the methods `names`."""
    for row in board.table[board.table.estimator.isin(names)].to_dict("records"):
        value = with_mcse(Measure(row["relative_rmse"], row["relative_rmse_mcse"]))
        start = f"{where}{row['estimator']} ranks {row['rank']} of {len(board.table)}"
        start += f", with a relative RMSE of {value}."
        if lacking := row["failures"]:
            total = len(board.dgps) * len(board.replicates)
            yield f"{start} It lacks {lacking:,} of the {total:,} fits, and is charged for them."
        else:
            worst = f"{row['worst_scenario']}, at {row['worst_ratio']:.1f} times the best"
            yield f"{start} Its worst scenario is {worst}."


def section(
    board: Leaderboard, common: Leaderboard | None, points: Sequence[str], cautions: Sequence[str]
) -> Section:
    """The section. `common` ranks on only the scenarios that all methods completed, if fewer."""
    items: list[TextTable | Plot] = [table(board)]
    if common:
        title = "On the scenarios that every method fitted"
        items.append(table(common, "leaderboard-common", title))
    caption = "Accuracy against time. Bars are 95% Monte Carlo intervals."
    items += [
        Plot("leaderboard", "Cumulative RMSE over each scenario's best.", partial(heat_map, board)),
        Plot("leaderboard-time", caption, partial(accuracy_against_time, board)),
    ]
    return Section("Leaderboard", items, points, cautions, details=[by_scenario(board)])

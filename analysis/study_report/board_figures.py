"""The leaderboard's figures."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from analysis.measures.leaderboard import Leaderboard
from analysis.measures.standings import Standings
from analysis.render import style
from analysis.study_report.board_tables import number, scenario_ratios
from analysis.study_report.figures import TRUTH

_REFERENCE: dict[str, Any] = {"color": "0.65", "linewidth": 0.7}


def _heat_map(board: Leaderboard, dgps: list[str], values: np.ndarray, **scale: Any) -> Figure:
    names = list(board.table.estimator)
    figure = Figure(figsize=(max(7.0, 2.2 + 0.5 * len(names)), 1.5 + 0.27 * len(values)))
    ax = figure.subplots()
    image = ax.imshow(values, aspect="auto", **scale)
    for (row, column), value in np.ndenumerate(values):
        is_dark = np.isfinite(value) and sum(image.to_rgba(value)[:3]) < 1.3
        text, colour = number(value, ".2f" if value < 10 else ".0f"), "w" if is_dark else "k"
        ax.text(column, row, text, ha="center", va="center", color=colour)
    ax.set_xticks(range(len(names)), map(style.short, names), rotation=30, ha="right")
    ax.set_yticks(range(len(values)), map(style.short, dgps))
    return figure


def _ratios(board: Leaderboard) -> np.ndarray:
    """(scenarios, methods in order of rank)."""
    return np.array([[ratio.value for ratio in scenario_ratios(board, dgp)] for dgp in board.dgps])


def ratio_map(board: Leaderboard) -> Figure:
    return _heat_map(board, board.dgps, _ratios(board), cmap="OrRd", norm=LogNorm(1, 10))


def coverage_map(board: Leaderboard) -> Figure:
    dgps = list(board.field.dgps)
    values = board.rates.coverage.unstack("estimator").loc[dgps, board.table.estimator].to_numpy()
    return _heat_map(board, dgps, values, cmap="OrRd_r", norm=Normalize(0.2, 0.95))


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


def _rows_of(labels: list[str], titles: list[str], **share: Any) -> tuple[Figure, Any]:
    """A panel for each title, with the `labels` down the side."""
    figure, axes = style.panel_grid(1, titles, 0.24 * max(len(labels), 4), sharey=True, **share)
    axes[0, 0].set_yticks(range(len(labels)), map(style.short, labels))
    axes[0, 0].set_ylim(len(labels) - 0.4, -0.6)
    return figure, axes[0]


def beside_references(standings: Standings) -> Figure:
    """In each scenario, the RMSE and the coverage of our methods among the others'."""
    board, names = standings.board, list(standings.board.table.estimator)
    figure, axes = _rows_of(board.dgps, ["", ""])
    coverage = board.rates.coverage.unstack("estimator").loc[board.dgps, names].to_numpy()
    others = _REFERENCE | {"marker": "|", "markersize": 9, "linestyle": ""}
    looks = {name: style.point(k) | {"zorder": 3} for k, name in enumerate(standings.ours)}
    for ax, values, guide in zip(axes, (_ratios(board), coverage), (1.0, 0.95), strict=True):
        ax.axvline(guide, **style.GUIDE)
        for name, column in zip(names, values.T, strict=True):
            ax.plot(column, range(len(column)), **looks.get(name, others))
    style.log_axis(axes[0], "x")
    axes[0].set_xlabel("RMSE over the scenario's best")
    axes[1].set(xlabel="Coverage", xlim=(-0.03, 1.03))
    style.legend(figure, [*looks.items(), ("a reference", others)])
    return figure


def paired(standings: Standings) -> Figure:
    names = list(standings.board.table.estimator)
    figure, axes = _rows_of(names, list(standings.ours), sharex=True)
    for index, (ax, name) in enumerate(zip(axes, standings.ours, strict=True)):
        ax.axvline(1, **style.GUIDE)
        for other, row in standings.paired(name).iterrows():
            reach = np.nan_to_num([[row.ratio - row.low], [row.high - row.ratio]])
            face = {} if row.separated else {"markerfacecolor": "white"}
            ax.errorbar(row.ratio, names.index(other), xerr=reach, **style.point(index), **face)
        ax.set_xlabel("Its RMSE over the other's")
    style.log_axis(axes[0], "x")
    return figure


def mean_curves(standings: Standings) -> Figure:
    """Over the scored region only, since the tails can be wild."""
    curves = standings.curves.set_index("dgp")
    dgps = [dgp for dgp in standings.field.dgps if dgp in curves.index]
    figure, axes = style.small_multiples(dgps, "Cumulative effect", across=4)
    looks = {name: style.line(k) | {"zorder": 3} for k, name in enumerate(standings.ours)}
    for ax, dgp in zip(axes, dgps, strict=True):
        for row in (rows := curves.loc[[dgp]].to_dict("records")):
            scored = (row["boundary"][0] <= row["grid"]) & (row["grid"] <= row["boundary"][1])
            look = looks.get(row["estimator"], _REFERENCE)
            ax.plot(row["grid"][scored], row["mean"][scored], **look)
        ax.plot(rows[-1]["grid"][scored], rows[-1]["truth"][scored], **TRUTH)
    style.legend(figure, [("truth", TRUTH), *looks.items(), ("a reference", _REFERENCE)])
    return figure

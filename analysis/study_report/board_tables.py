"""The leaderboard's tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from analysis.measures.leaderboard import Leaderboard
from analysis.measures.metrics import Measure
from analysis.measures.standings import Standings
from analysis.render.formats import MISSING, TextTable

_RANK_HEADER = ["Rank", "Could be", "Estimator"]
_ABOUT_RANKS = (
    "The scenarios are taken as a sample. Methods that cannot be separated from the first of their "
    "group share its rank, marked =, and the next column is a 95% interval for each one's own."
)
_SIDES = {
    "tails": "The curve's tails, beyond the 1st and 99th percentiles",
    "surface": "The surface, from the 1st to the 99th percentile",
}


def number(value: float, form: str = ".2f") -> str:
    return format(value, form) if np.isfinite(value) else MISSING


def with_mcse(measure: Measure) -> str:
    value, mcse = measure
    return f"{value:.2f} ({number(mcse)})" if np.isfinite(value) else MISSING


def relative_rmse(row: Mapping[str, Any]) -> str:
    return with_mcse(Measure(row["relative_rmse"], row["relative_rmse_mcse"]))


def rank_range(row: Mapping[str, Any]) -> str:
    low, high = row["rank_low"], row["rank_high"]
    return f"{low} to {high}" if low < high else str(low)


def _places(board: pd.DataFrame) -> list[tuple[tuple[str, ...], dict[str, Any]]]:
    """Each row's cells under `_RANK_HEADER`, and the row."""
    marks = np.where(board.tied_rank.duplicated(keep=False), "=", "")
    return [
        ((f"{row['tied_rank']}{mark}", rank_range(row), row["estimator"]), row)
        for row, mark in zip(board.to_dict("records"), marks, strict=True)
    ]


def main(board: Leaderboard, slug: str = "leaderboard", title: str = "Leaderboard") -> TextTable:
    marked = ["entry"] if "entry" in board.table else []
    rows = [
        (
            *place,
            *(row[key] for key in marked),
            relative_rmse(row),
            number(row["worst_ratio"], ".1f"),
            *(
                number(row[k])
                for k in ("coverage", "interval_score", "false_alarms", "worst_power")
            ),
            str(row["failures"]),
            number(row["relative_time"], ".2g" if row["relative_time"] < 10 else ".0f"),
        )
        for place, row in _places(board.table)
    ]
    header = [*_RANK_HEADER, *map(str.title, marked), "Relative RMSE", "Worst", "Coverage"]
    header += ["Interval score", "False alarms", "Worst power", "Failures", "Time"]
    nulls = len(board.field.dgps) - len(board.dgps)
    caption = (
        f"Over {len(board.field.dgps)} scenarios of {len(board.field.replicates)} replicates. "
        "Relative RMSE is the geometric mean of the cumulative curve's RMSE over each scenario's "
        f"best, with its MCSE{f', less {nulls} with no effect' if nulls else ''}. Worst is the "
        "greatest such ratio. The interval score is relative in that way. Worst power is the least "
        "ratio to the best method that holds its size. Failures count fits that failed, were "
        "refused or are missing; any puts a method after the methods with none. Time is over that "
        f"of dlnam, and is rough. {_ABOUT_RANKS}"
    )
    return TextTable(slug, title, caption, header, rows, labels=3 + len(marked))


def side(name: str, board: pd.DataFrame) -> TextTable:
    """The table of one of `Standings.sides`."""
    if name == "lags":
        title, header = "The critical lags", ["F1", "Precision", "Recall"]
        caption = "A lag is flagged if its interval excludes 0 at any value. Methods rank by F1."
        cells = [[number(row[key.lower()]) for key in header] for _, row in _places(board)]
    else:
        title, header = _SIDES[name], ["Relative RMSE", "Worst", "Coverage"]
        caption = "As on the main board. A method that never gives this is left out."
        cells = [
            [relative_rmse(row), number(row["worst_ratio"], ".1f"), number(row["coverage"])]
            for _, row in _places(board)
        ]
    rows = [
        (*place, *own, str(row["failures"]))
        for (place, row), own in zip(_places(board), cells, strict=True)
    ]
    header = [*_RANK_HEADER, *header, "Failures"]
    return TextTable(f"leaderboard-{name}", title, caption, header, rows, labels=3)


def scenario_ratios(board: Leaderboard, dgp: str) -> list[Measure]:
    """Each method's RMSE over the scenario's best, in order of rank; NaN if it has no fit."""
    names = board.table.estimator
    return [board.ratios[dgp, name] if board.fitted[dgp, name] else Measure() for name in names]


def by_scenario(board: Leaderboard) -> TextTable:
    names = list(board.table.estimator)
    rows = [(dgp, *map(with_mcse, scenario_ratios(board, dgp))) for dgp in board.dgps]
    title, caption = "RMSE over each scenario's best", "Paired MCSEs are in brackets."
    return TextTable("leaderboard-scenarios", title, caption, ["Scenario", *names], rows, labels=1)


def detections(board: Leaderboard) -> TextTable:
    names, rates = list(board.table.estimator), board.rates
    declared = rates.power.fillna(rates.false_alarms)
    rows = [(dgp, *(number(declared[dgp, name]) for name in names)) for dgp in board.field.dgps]
    title = "Share of replicates in which an effect is declared"
    caption = "That is the power; or where there is no effect, the rate of false alarms."
    return TextTable("leaderboard-declared", title, caption, ["Scenario", *names], rows, labels=1)


def by_origin(standings: Standings) -> TextTable:
    ratios, coverage = standings.by_origin(), standings.coverage_where_right()
    rows = [(name, *map(number, row), number(coverage[name])) for name, row in ratios.iterrows()]
    header = ["Estimator", *(origin.capitalize() for origin in ratios), "Coverage, model right"]
    caption = "The last column leaves out the scenarios that break the model."
    title = "Relative RMSE, by where the surfaces came from"
    return TextTable("leaderboard-origins", title, caption, header, rows, labels=1)


def sources(standings: Standings) -> TextTable:
    scenarios = standings.scenarios.loc[list(standings.field.dgps)]
    rows = [(dgp, row.origin, row.source) for dgp, row in scenarios.iterrows()]
    header = ["Scenario", "Origin", "Surface"]
    return TextTable("leaderboard-sources", "The scenarios", "", header, rows, labels=3)


def paired(standings: Standings) -> TextTable:
    rows = []
    for name in standings.ours if standings.board.dgps else ():
        for other, row in standings.paired(name).iterrows():
            verdict = ("better" if row.ratio < 1 else "worse") if row.separated else "tied"
            limits = f"{number(row.low)} to {number(row.high)}" if np.isfinite(row.low) else MISSING
            wins = f"{row.wins} of {len((standings.common or standings.board).dgps)}"
            rows.append((name, other, number(row.ratio), limits, wins, verdict))
    header = ["Estimator", "Against", "RMSE ratio", "95% interval", "Lower in", "Verdict"]
    caption = (
        "Geometric means over the scenarios that every method fitted, on the same datasets. The "
        "intervals take the scenarios as a sample. The verdict allows for the number of "
        "comparisons too, by Holm's method."
    )
    return TextTable("leaderboard-paired", "Paired comparisons", caption, header, rows, labels=2)

"""The report of a tuning."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import stdtrit

from analysis.measures.factors import is_number
from analysis.measures.metrics import Measure
from analysis.render import style
from analysis.render.document import Plot, Section, write_document
from analysis.render.formats import TextTable, measures

Record = Mapping[str, Any]

_MOST_DRAWN = 40
_STAGES = {
    "search": "the search (optimistic)",
    "fresh": "fresh replicates",
    "held out": "held-out scenarios",
}


def _measure(record: Record) -> str:
    return "RMSE" if record["measure"] == "rmse" else "interval score"


def _column(rows: Sequence[Record], value: str, mcse: str, absent: str) -> list[str]:
    numbers = [Measure(*np.array([row.get(value), row.get(mcse)], float)) for row in rows]
    return [
        absent if np.isnan(x.value) else text
        for x, text in zip(numbers, measures(numbers), strict=True)
    ]


def scores_table(record: Record) -> TextTable:
    rows = record["scores"]
    columns = (
        _column(rows, "score", "mcse", "failed"),
        _column(rows, "winner_ratio", "ratio_mcse", ""),
    )
    body = [
        (_STAGES[row["on"]], row["estimator"], *cells)
        for row, *cells in zip(rows, *columns, strict=True)
    ]
    caption = (
        f"The geometric mean over scenarios of the cumulative curve's {_measure(record)}, with its "
        "MCSE. The search chose the winner for its luck too, so quote the other rows. Held-out "
        "scenarios have a scale of their own: judge them by the ratios, which are paired."
    )
    header = ("scored on", "estimator", _measure(record), "the winner's over it")
    return TextTable("scores", "Scores", caption, header, body)


def candidates_table(record: Record) -> TextTable:
    rows = record["candidates"]
    columns = (
        _column(rows, "score", "mcse", "failed"),
        _column(rows, "over_leader", "ratio_mcse", ""),
    )
    body = [
        (row["estimator"], str(row["replicates"]), *cells)
        for row, *cells in zip(rows, *columns, strict=True)
    ]
    caption = "Each as it stood in its last round, and against the leader of that round."
    header = ("candidate", "replicates", _measure(record), "over the leader")
    return TextTable("candidates", "Candidates", caption, header, body, labels=1)


def findings(record: Record) -> list[str]:
    settings = ", ".join(
        f"{key} = {json.dumps(value)}" for key, value in record["settings"].items()
    )
    held_out = f" Held out: {', '.join(record['held_out'])}." if record["held_out"] else ""
    return [
        f"The winner of {len(record['candidates'])} candidates is {settings or record['winner']}.",
        f"Tuned on: {', '.join(record['tuned_on'])}.{held_out}",
        f"The search took {record['fits']:,} fits, where the full grid has "
        f"{record['grid_fits']:,}.",
    ]


def _margin(row: Record) -> float:
    """Of a candidate's 95% interval, which may rest on three replicates."""
    return float(stdtrit(row["replicates"] - 1, 0.975) * row["ratio_mcse"])


def cautions(record: Record) -> list[str]:
    winner, *others = record["candidates"]
    texts = []
    if not record["held_out"]:
        texts.append(
            "No scenario was held out, so nothing shows how the winner does on other data."
        )
    close = [
        row["estimator"]
        for row in others
        if row["score"] and row["over_leader"] < 1 + _margin(row) + 1e-12
        if row["replicates"] == winner["replicates"]
    ]
    if close:
        texts.append(f"The search did not separate the winner from {', '.join(close)}.")
    if failed := [row["estimator"] for row in others if row["score"] is None]:
        texts.append(f"These were dropped for a failed fit: {', '.join(failed[:12])}.")
    for key, value in record["settings"].items():
        tried = record["values"][key]
        if all(map(is_number, tried)) and len(set(tried)) > 2 and value in (min(tried), max(tried)):
            texts.append(f"The best {key}, {value}, is at an end of those tried; try beyond it.")
    for row in record["scores"]:
        if row.get("winner_ratio") and row["winner_ratio"] > 1 + 1.96 * row["ratio_mcse"]:
            texts.append(f"On the {_STAGES[row['on']]}, {row['estimator']} beats the winner.")
        elif row["score"] is None and row["estimator"] == record["winner"]:
            texts.append(f"The winner failed on some of the {_STAGES[row['on']]}.")
    return texts


def _race(record: Record) -> Figure:
    rows = [row for row in record["candidates"] if row["score"]][:_MOST_DRAWN]
    figure, axes = style.panel_grid(1, [""], 0.6 + 0.2 * len(rows))
    ax, counts = axes[0, 0], sorted({row["replicates"] for row in rows}, reverse=True)
    ax.axvline(1, **style.GUIDE)
    for place, row in enumerate(rows):
        look = style.point(counts.index(row["replicates"]))
        ax.errorbar(row["over_leader"], place, xerr=_margin(row), **look)
    if (worst := max(row["over_leader"] for row in rows)) > 4:
        ax.set_xlim(0.8, 1.5 * worst)
        style.log_axis(ax, "x")
    ax.set_yticks(range(len(rows)), [style.short(row["estimator"], 44) for row in rows])
    ax.set(
        ylim=(len(rows) - 0.5, -0.5), xlabel=f"{_measure(record)} over that of its round's leader"
    )
    style.legend(
        figure, [(f"{count} replicates", style.point(k)) for k, count in enumerate(counts)]
    )
    return figure


def terminal(record: Record) -> str:
    warnings = [f"warning: {text}" for text in cautions(record)]
    return "\n".join([*findings(record), "", scores_table(record).text(), "", *warnings])


def write_report(record: Record, folder: Path) -> Path:
    caption = (
        f"The best candidates, up to {_MOST_DRAWN}, in their last rounds, with 95% paired limits."
    )
    sections = [
        Section("Findings", [scores_table(record)], findings(record), cautions(record)),
        Section(
            "The race", [Plot("race", caption, partial(_race, record)), candidates_table(record)]
        ),
    ]
    lead = "A tuning by lagbench. The folders search and fresh are studies, which report too."
    return write_document(
        folder, f"Tuning: {record['name']}", lead, sections, ["../candidates.csv"]
    )

"""The report of a power analysis."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.measures.metrics import Measure
from analysis.measures.reaching import Goal, Point, fitted
from analysis.render import style
from analysis.render.document import Plot, Section, write_document
from analysis.render.formats import TextTable, measures

Record = Mapping[str, Any]

_LABELS = {"power": "power", "width": "interval width", "rmse": "RMSE"}
_UNITS = {"n": "n = {} rows", "groups": "{} places", "effect": "an effect of {}"}
_LEAST_COVERAGE = 0.9


def _size(record: Record, size: float | None) -> str:
    if size is None:
        return "no bound"
    return f"{size:.3g}" if record["vary"] == "effect" or size < 100 else f"{size:,.0f}"


def findings(record: Record) -> list[str]:
    goal, points = Goal(*record["goal"]), record["points"]
    aim = f"{'an' if goal.measure != 'power' else 'a'} {_LABELS[goal.measure]} of {goal.value:g}"
    if record["answer"]:
        size, lower, upper = (_size(record, x) for x in record["answer"])
        unit = _UNITS[record["vary"]]
        first = f"{record['estimator']} reaches {aim} with {unit.format(size)}"
        first += f" (95%: {lower} to {upper})."
    else:
        met = [goal.is_met(Point(0, 0, point["value"], 0)) for point in points]
        verdict = (
            "reaches" if all(met) else "does not steadily reach" if any(met) else "does not reach"
        )
        ends = " to ".join(_size(record, points[k]["size"]) for k in (0, -1))
        first = f"{record['estimator']} {verdict} {aim} at the sizes that were tried, {ends}."
        first += " Try others with --between."
    where = (
        "the cumulative curve"
        if record["at"] is None
        else f"the cumulative effect at {record['at']:g}"
    )
    texts = [
        first,
        f"That is for {where} of {record['exposure']!r} in {record['dgp']}, against "
        f"{record['reference']:.6g}. At the source's own effect, the truth runs from "
        f"{record['truth'][0]:z.3g} to {record['truth'][1]:z.3g} on the link scale.",
        f"The search spent {sum(point['replicates'] for point in points):,} replicates. Its limits "
        "allow for those alone.",
    ]
    if alarms := record["false_alarms"]:
        texts.append(
            f"With no effect, it declares one in {alarms[0]:.1%} of replicates (MCSE "
            f"{alarms[1]:.1%})."
        )
    return texts


def cautions(record: Record) -> list[str]:
    texts, points = [*record["cautions"], *record["refusals"]], record["points"]
    if (alarms := record["false_alarms"]) and alarms[0] - 2 * alarms[1] > 0.05:
        texts.append(
            f"Its false alarms, {alarms[0]:.0%}, are above 5%, so part of that power is no real "
            "detection, and the answer is too hopeful."
        )
    if failed := sum(point["failed"] for point in points):
        texts.append(
            f"{failed:,} fits failed. They count as declaring no effect, and have no precision."
        )
    if not record["answer"]:
        return texts
    size, lower, upper = record["answer"]
    if upper is None or max(upper - size, size - lower) > record["tolerance"] * size:
        texts.append(
            "The replicates ran out before the limits were as near as asked; raise --replicates."
        )
    if not points[0]["size"] <= size <= points[-1]["size"]:
        texts.append("The answer is beyond the sizes that could be tried, and so is extrapolated.")
    coverage = max(points, key=lambda point: point["replicates"])["coverage"]
    if record["goal"][0] == "width" and coverage < _LEAST_COVERAGE:
        texts.append(
            f"There the 95% intervals cover only {coverage:.0%}, so their width overstates the "
            "precision."
        )
    return texts


def points_table(record: Record) -> TextTable:
    points = record["points"]
    values = measures([Measure(point["value"], point["mcse"]) for point in points])
    rows = [
        (
            f"{point['size']:g}",
            str(point["replicates"]),
            value,
            "" if point["coverage"] is None else f"{point['coverage']:.2f}",
        )
        for point, value in zip(points, values, strict=True)
    ]
    header = (record["vary"], "replicates", _LABELS[record["goal"][0]], "coverage")
    return TextTable("points", "Sizes that were tried", "MCSEs are in brackets.", header, rows, 1)


def _curve(record: Record) -> Figure:
    goal, points = Goal(*record["goal"]), record["points"]
    figure, ((ax,),) = style.panel_grid(1, [record["estimator"]], 3.2)
    ax.axhline(goal.value, **style.GUIDE)
    for point in points:
        value, margin = point["value"], 1.96 * point["mcse"]
        bar = np.minimum(margin, [[value], [1 - value if goal.measure == "power" else np.inf]])
        size = min(3 + point["replicates"] ** 0.5 / 4, 10)
        ax.errorbar(point["size"], value, bar, **style.point(0), markersize=size, linewidth=1)
    if record["answer"] and record["answer"][0]:
        size, lower, upper = record["answer"]
        sizes = size * np.geomspace(0.5, 2, 50) ** (1 / goal.exponent)
        ax.plot(sizes, fitted(record["line"], goal, sizes), color=style.colour(4))
        ax.axvspan(
            max(lower, sizes[0]),
            min(upper or np.inf, sizes[-1]),
            color=style.colour(4),
            alpha=0.15,
            linewidth=0,
        )
    if points[-1]["size"] > 20 * points[0]["size"]:
        style.log_axis(ax, "x")
    ax.set(
        xlabel=record["vary"],
        ylabel=_LABELS[goal.measure],
        ylim=(0, 1.02 if goal.measure == "power" else None),
    )
    return figure


def terminal(record: Record) -> str:
    warnings = [f"warning: {text}" for text in cautions(record)]
    return "\n".join([points_table(record).text(), "", *findings(record), *warnings])


def write_report(record: Record, folder: Path) -> Path:
    caption = (
        "Each size that was tried, with a 95% Monte Carlo bar; larger dots have more replicates. "
        "The line is fitted to those near the answer, whose interval is shaded."
    )
    items: list[Any] = [Plot("power", caption, partial(_curve, record)), points_table(record)]
    sections = [Section("Findings", items, [*findings(record), *record["notes"]], cautions(record))]
    lead = "A power analysis by lagbench. The folder study holds its fits."
    return write_document(
        folder, f"How much data: {record['dgp']}", lead, sections, ["../points.csv"]
    )

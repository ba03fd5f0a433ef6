"""How many replicates each scenario needs for a given precision."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from analysis.measures import applied
from analysis.measures.cells import Cell, Panel, panels
from analysis.measures.paired import difference
from analysis.measures.reducing import summarise_cell
from analysis.results import Results

FEWEST = 10
"""An MCSE from fewer replicates is too rough to stop by."""

OF_THE_CURVE = ("rmse", "coverage", "width", "interval_score", "bias2", "variance")
METRICS = (*OF_THE_CURVE, "bias_eliminated_coverage", *applied.METRICS)
UNPAIRED = (
    "bias2",
    "variance",
    "bias_eliminated_coverage",
    "lag_precision",
    "model_se",
    "empirical_se",
    "se_ratio",
)
"""The measures that have no `Sample`, and so no paired differences."""


class Target(NamedTuple):
    """The `mcse` wanted of a measure; or with a `baseline`, of the differences from its measure."""

    mcse: float
    metric: str = "rmse"
    baseline: str | None = None

    def __str__(self) -> str:
        name = "RMSE" if self.metric == "rmse" else self.metric
        return f"{name} against {self.baseline}" if self.baseline else name


def _mcses(
    results: Results, panel: Panel, count: int, names: Sequence[str], target: Target
) -> Iterator[float]:
    cells = {
        name: summarise_cell(Cell(results, panel, name, "cumulative", count)) for name in names
    }
    key = "total", target.metric
    base = cells[target.baseline].samples.get(key) if target.baseline in cells else None
    for name, cell in cells.items():
        if not len(cell.replicates) or key not in cell.measures or name == target.baseline:
            continue
        if not target.baseline:
            yield cell.measures[key].mcse
        elif base and key in cell.samples:
            yield difference(cell.samples[key], base).mcse


def next_round(
    results: Results,
    asked: Mapping[str, int],
    estimators: Mapping[str, Sequence[str]],
    target: Target,
    cap: int,
) -> tuple[dict[str, int], list[str]]:
    """Each DGP's replicates after the next round, and a line about each DGP.

    The aim is the `target` for each of a DGP's `estimators`, on the whole cumulative curve. Only
    the replicates `asked` for so far count, so the rounds are the same whatever else is stored.
    """
    worst = dict.fromkeys(asked, -1.0)
    for panel in (panel for panel in panels(results) if panel.dgp in asked and not panel.group):
        for mcse in _mcses(results, panel, asked[panel.dgp], estimators[panel.dgp], target):
            worst[panel.dgp] = float(np.fmax(worst[panel.dgp], mcse))
    next_counts, notes = dict(asked), []
    for dgp, count in asked.items():
        needed = math.ceil(1.1 * count * min(worst[dgp] / target.mcse, 2) ** 2)
        goal = max(FEWEST, min(needed, 4 * count) if worst[dgp] > target.mcse else count)
        next_counts[dgp] = max(count, min(goal, cap))
        if next_counts[dgp] > count:
            verdict = f"going on to {next_counts[dgp]}"
        else:
            verdict = "target met" if 0 <= worst[dgp] <= target.mcse else "target not met"
        level = f"{worst[dgp]:.2g}" if worst[dgp] >= 0 else "unknown"
        notes.append(f"{dgp}: largest MCSE of {target} {level} at {count} replicates; {verdict}.")
    return next_counts, notes

"""How many replicates each scenario needs for a given precision."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from analysis.measures import metrics
from analysis.measures.cells import Cell, panels
from analysis.results import Results

FEWEST = 10
"""An MCSE from fewer replicates is too rough to stop by."""


def next_round(
    results: Results, asked: Mapping[str, int], estimators: Sequence[str], target: float, cap: int
) -> tuple[dict[str, int], list[str]]:
    """Each DGP's replicates after the next round, and a line about each DGP.

    The aim is an MCSE of at most `target` for every estimator's total cumulative RMSE. Only the
    replicates `asked` for so far count, so the rounds are the same whatever else is stored.
    """
    worst = dict.fromkeys(asked, -1.0)
    for panel in (panel for panel in panels(results) if panel.dgp in asked and not panel.group):
        for name in estimators:
            by_replicate = sorted(
                (replicate, np.mean(row**2))
                for batch in Cell(results, panel, name, "cumulative").errors()
                for replicate, row in zip(*batch, strict=True)
            )
            mse = np.array(
                [value for replicate, value in by_replicate if replicate < asked[panel.dgp]]
            )
            worst[panel.dgp] = float(np.fmax(worst[panel.dgp], metrics.rmse(mse).mcse))
    next_counts, notes = dict(asked), []
    for dgp, count in asked.items():
        needed = math.ceil(1.1 * count * min(worst[dgp] / target, 2) ** 2)
        goal = max(FEWEST, min(needed, 4 * count) if worst[dgp] > target else count)
        next_counts[dgp] = max(count, min(goal, cap))
        if next_counts[dgp] > count:
            verdict = f"going on to {next_counts[dgp]}"
        else:
            verdict = "target met" if 0 <= worst[dgp] <= target else "target not met"
        level = f"{worst[dgp]:.2g}" if worst[dgp] >= 0 else "unknown"
        notes.append(f"{dgp}: largest MCSE of RMSE {level} at {count} replicates; {verdict}.")
    return next_counts, notes

"""A race between an estimator's settings: their scores over scenarios, and which of them go on."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from analysis.measures.cells import Cell, panels
from analysis.measures.metrics import Measure
from analysis.measures.paired import Sample, weighted_sum
from analysis.measures.reducing import summarise_cell
from analysis.results import Results

METRICS = ("rmse", "interval_score")
FEWEST = 3
_MOST_ROUNDS = 5


class Score(NamedTuple):
    """The log of a measure in each scenario. Its value is their geometric mean."""

    logs: Sequence[Sample]

    def log_over(self, other: "Score | None" = None) -> Measure:
        """The log of its value, or of its ratio to another's on the same replicates."""
        below = other.logs if other else []
        weights = np.r_[np.ones(len(self.logs)), -np.ones(len(below))] / len(self.logs)
        return weighted_sum([*self.logs, *below], weights)

    def over(self, other: "Score | None" = None) -> Measure:
        value, mcse = self.log_over(other)
        return Measure(math.exp(value), math.exp(value) * mcse)


def scores(
    results: Results, dgps: Sequence[str], names: Sequence[str], count: int, metric: str
) -> dict[str, Score]:
    """From the first `count` replicates. An estimator with a failed fit among them has none."""
    chosen, found = [p for p in panels(results) if p.dgp in dgps and not p.group], {}
    for name in names:
        cells = (
            summarise_cell(Cell(results, panel, name, "cumulative", count)) for panel in chosen
        )
        samples = [cell.samples.get(("total", metric)) for cell in cells]
        logs = [x.log() for x in samples if x and len(x.replicates) == count and x.value > 0]
        if logs and len(logs) == len(chosen):
            found[name] = Score(logs)
    return found


def schedule(replicates: int) -> list[int]:
    """Each round's replicates. They double, from about a sixteenth of the last round's."""
    counts = (math.ceil(replicates / 2**k) for k in range(_MOST_ROUNDS))
    return sorted({max(count, min(FEWEST, replicates)) for count in counts})


def survivors(scored: Mapping[str, Score], count: int) -> list[str]:
    """The leader first, and then those that a paired t test at 5% does not find worse.

    At most half go on, or two. They are the ones that are fewest standard errors behind.
    """
    leader = min(scored, key=lambda name: scored[name].log_over().value)
    behind = {}
    for name in (name for name in scored if name != leader):
        gap, mcse = scored[name].log_over(scored[leader])
        # With no spread at all it is a copy of the leader, or is always worse.
        if gap < stdtrit(count - 1, 0.95) * mcse:
            behind[name] = gap / mcse
    return [leader, *sorted(behind, key=behind.__getitem__)][: max(-(-len(scored) // 2), 2)]

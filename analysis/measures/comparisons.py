"""Estimators against each other on shared data."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from analysis.measures import metrics
from analysis.measures.cells import REGIONS, TARGETS, Panel
from analysis.measures.metrics import Measure
from analysis.measures.summary import Summary, aligned

FEWEST_REPLICATES = 5
"""With fewer, an MCSE is too rough to name a better estimator by."""
_ALL_PAIRS_UP_TO = 24


@dataclass(frozen=True)
class Pair:
    """First against second, on the replicates where both succeeded."""

    replicates: int
    difference: Measure
    ratio: Measure

    @property
    def sign(self) -> int:
        """-1 or 1 where a paired t test at 5% says that the first RMSE is lower or higher."""
        value, mcse = self.difference
        if self.replicates < FEWEST_REPLICATES:
            return 0
        margin = stdtrit(self.replicates - 1, 0.975) * mcse + 1e-12
        return int(np.sign(value)) if abs(value) > margin else 0

    @property
    def verdict(self) -> str:
        """Whether the first is better or worse than the second, in words."""
        if self.replicates < FEWEST_REPLICATES:
            return "too few replicates"
        return ("unresolved", "worse", "better")[self.sign]


def compare(
    summary: Summary, panel: Panel, target: str, region: str, first: str, second: str
) -> Pair:
    cells = summary.cells[panel, first, target], summary.cells[panel, second, target]
    a, b = aligned(*cells, (region, region))
    return Pair(len(a), metrics.rmse_difference(a, b), metrics.rmse_ratio(a, b))


def ranking(summary: Summary, panel: Panel, target: str, region: str) -> list[str]:
    """The estimators that have results, from the lowest RMSE up."""
    values = {
        k: summary.measure(panel, k, target, region, "rmse").value for k in summary.estimators
    }
    return sorted((k for k in values if np.isfinite(values[k])), key=values.__getitem__)


def rivals(summary: Summary, panel: Panel, target: str, region: str) -> list[str]:
    """The estimator with the lowest RMSE, then those that are not significantly worse."""
    leader, *others = ranking(summary, panel, target, region) or [""]
    close = [k for k in others if compare(summary, panel, target, region, leader, k).sign >= 0]
    return [leader, *close] if leader else []


def winner(summary: Summary, panel: Panel, target: str, region: str) -> str | None:
    """The estimator that beats every other one, if the evidence resolves that."""
    close = rivals(summary, panel, target, region)
    contested = len(ranking(summary, panel, target, region)) > 1
    return close[0] if contested and len(close) == 1 else None


def all_pairs(summary: Summary) -> pd.DataFrame:
    """The rows of paired.csv: each pair of estimators' difference and ratio of RMSEs.

    Among very many estimators, only the pairs with the leader or the baseline.
    """
    rows = []
    for panel, target, region in product(summary.tabled, TARGETS, REGIONS):
        ranked = ranking(summary, panel, target, region)
        for first, second in combinations([k for k in summary.estimators if k in ranked], 2):
            if len(ranked) <= _ALL_PAIRS_UP_TO or {first, second} & {ranked[0], summary.baseline}:
                pair = compare(summary, panel, target, region, first, second)
                better = (None, second, first)[pair.sign]
                key = (panel.dgp, panel.exposure, target, region, first, second)
                numbers = (pair.replicates, *pair.difference, *pair.ratio)
                rows.append((*key, *numbers, better, panel.group, panel.outcome))
    names = "dgp exposure target region first second replicates rmse_difference difference_mcse"
    return pd.DataFrame(
        rows, columns=[*names.split(), "rmse_ratio", "ratio_mcse", "better", "group", "outcome"]
    )

"""What fitting several exposures at once costs, against a study that fits each surface alone."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from analysis.measures import metrics
from analysis.measures.cells import REGIONS, Panel
from analysis.measures.metrics import Measure
from analysis.measures.summary import Summary


@dataclass(frozen=True)
class Degradation:
    """`ratios` is joint over single-exposure cumulative RMSE, by (panel, estimator, region).

    `counterparts` names the single-exposure DGP of each panel. `cautions` says why a panel whose
    surface is in both studies has none.
    """

    ratios: dict[tuple[Panel, str, str], Measure]
    counterparts: dict[Panel, str]
    cautions: list[str]


def _settings(summary: Summary, panel: Panel) -> dict[str, Any]:
    """The DGP's settings, but for the number of exposures, which is what is being compared."""
    settings = summary.study["dgps"][panel.dgp]["settings"]
    return {key: value for key, value in settings.items() if key != "exposures"}


def _same_truth(first: Panel, second: Panel) -> bool:
    same_grid = np.array_equal(first.grid, second.grid)
    same_lags = np.array_equal(first.lags, second.lags)
    return same_grid and same_lags and np.allclose(first.surface, second.surface)


def _counterpart(joint: Summary, panel: Panel, single: Summary, alike: list[Panel]) -> Panel | str:
    """The one of `alike` that has the joint DGP's design, or else the reason why there is none."""
    wanted = _settings(joint, panel)
    differing = {
        other: [k for k, value in _settings(single, other).items() if wanted.get(k, value) != value]
        for other in alike
    }
    if not (agreeing := [other for other in alike if not differing[other]]):
        nearest = min(alike, key=lambda other: len(differing[other]))
        keys = ", ".join(map(repr, differing[nearest]))
        return f"the single-exposure DGPs with its surface differ from it in {keys}"
    exact = [other for other in agreeing if _settings(single, other) == wanted]
    if len(agreeing) > 1 and not exact:
        return f"it is not clear which of {', '.join(p.dgp for p in agreeing)} to compare it with"
    # Those with the very same settings are one scenario under several names.
    return max(
        exact or agreeing,
        key=lambda p: sum(single.count(p, name) for name in single.estimators_of(p.dgp)),
    )


def degradation(joint: Summary, single: Summary) -> Degradation:
    """Compare each exposure's RMSE in a joint study with its RMSE alone.

    An exposure is compared with the DGP that has its true surface and its other settings.
    """
    alone = [p for p in single.panels if sum(q.dgp == p.dgp for q in single.panels) == 1]
    ratios, counterparts, cautions = {}, {}, []
    for panel in joint.panels:
        if not (alike := [other for other in alone if _same_truth(panel, other)]):
            continue
        if isinstance(other := _counterpart(joint, panel, single, alike), str):
            cautions.append(f"{panel.label} has no ratio to a single exposure: {other}.")
            continue
        counterparts[panel] = other.dgp
        for name, region in product(joint.estimators_of(panel.dgp), REGIONS):
            if name in single.estimators_of(other.dgp):
                ratios[panel, name, region] = metrics.independent_ratio(
                    joint.measure(panel, name, "cumulative", region, "rmse"),
                    single.measure(other, name, "cumulative", region, "rmse"),
                )
    return Degradation(ratios, counterparts, cautions)

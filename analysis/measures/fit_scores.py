"""A few numbers for each fit, from which leaderboards are made."""

from itertools import product

import numpy as np
import pandas as pd

from analysis.measures.summary import Summary
from analysis.results import KEY

RATES = ("coverage", "false_alarms", "power", "minimum_coverage", "fraction_coverage")
_OF_CURVES = ("mse", "coverage", "interval_score")
OF_LAGS = ("lag_hits", "lags_flagged", "lag_recall")
SIDES = {"tails": ("cumulative", "boundary"), "surface": ("surface", "interior")}
"""The target and the region of each further board of RMSEs."""


def scores(summary: Summary, region: str = "total", in_groups: bool = False) -> pd.DataFrame:
    """A row for each successful fit, with the measures of its cumulative curves in a `region`.

    A fit of several exposures gets their mean. `false_alarms` is whether it declared an effect
    where there is none, and `power` whether it did where there is one. With `in_groups`, the
    errors and intervals of data with groups are those of the groups' curves, on average.
    """
    frames = []
    for overall in summary.panels:
        groups = summary.groups.get(overall, []) if in_groups else []
        for panel, name in product([overall, *groups], summary.estimators_of(overall.dgp)):
            cell = summary.cells[panel, name, "cumulative"]
            rows = pd.DataFrame(cell.by_replicate.get(region, cell.by_replicate["total"]))
            if groups:
                rows = rows.loc[:, rows.columns.isin(_OF_CURVES) == (panel is not overall)]
            rows = rows.rename(columns={"declared": "false_alarms" if panel.is_null else "power"})
            frames.append(rows.assign(replicate=cell.replicates, dgp=panel.dgp, estimator=name))
    stacked = pd.concat(frames).reindex(columns=[*KEY, "mse", "interval_score", *RATES, *OF_LAGS])
    return stacked.groupby(KEY).mean().reset_index().merge(summary.fits[[*KEY, "seconds", "data"]])


def with_sides(rows: pd.DataFrame, summary: Summary) -> pd.DataFrame:
    """Add to `scores` the MSE and the coverage of each of the `SIDES`, as in `tails_mse`."""
    for side, (target, region) in SIDES.items():
        frames = []
        for panel in summary.panels:
            for name in summary.estimators_of(panel.dgp):
                cell = summary.cells[panel, name, target]
                key = {"replicate": cell.replicates, "dgp": panel.dgp, "estimator": name}
                frames.append(pd.DataFrame(key | cell.by_replicate.get(region, {})))
        means = pd.concat(frames).reindex(columns=[*KEY, "mse", "coverage"]).groupby(KEY).mean()
        rows = rows.join(means.add_prefix(f"{side}_"), on=KEY)
    return rows


def mean_curves(summary: Summary) -> pd.DataFrame:
    """A row for each scenario and method that has fits, with its first exposure's mean curve."""
    rows = [
        (p.dgp, name, p.grid, np.array(p.boundary), truth, truth + cell.bias)
        for p in summary.panels
        for truth in [p.truth("cumulative")]
        for name in summary.estimators_of(p.dgp)
        if len((cell := summary.cells[p, name, "cumulative"]).replicates)
    ]
    curves = pd.DataFrame(rows, columns=[*KEY[:2], "grid", "boundary", "truth", "mean"])
    return curves.drop_duplicates(KEY[:2])

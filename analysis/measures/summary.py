"""A study's measures, worked out a cell at a time."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from analysis.measures import applied, metrics, rejections, user_measures
from analysis.measures.cells import REGIONS, TARGETS, Cell, Panel, panels
from analysis.measures.factors import factors, with_factors
from analysis.measures.metrics import Array, Measure
from analysis.measures.reducing import CellSummary, mean_of_groups, summarise_cell
from analysis.measures.repeats import repeated_datasets
from analysis.results import MEAN, Results, Status

COLUMNS = ("study", "dgp", "exposure", "estimator", "target", "region", "metric")


def aligned(
    first: CellSummary, second: CellSummary, regions: tuple[str, str]
) -> tuple[Array, Array]:
    """Both cells' mean squared errors, on the replicates that both have."""
    _, a, b = np.intersect1d(first.replicates, second.replicates, return_indices=True)
    return first.mse[regions[0]][a], second.mse[regions[1]][b]


class Summary:
    """Every measure of a study. It rests on all the successful fits in `results`.

    `panels` are the overall effects. Those of data with groups have panels in `groups`, and one in
    `means` for the average over them. `tabled` is `panels`, each followed by any such average.
    `drawn` are those of the `panels` that get figures of their own.
    """

    def __init__(
        self, results: Results, measures: Mapping[str, user_measures.Function] | None = None
    ) -> None:
        self.results, self.study = results, results.study
        all_panels = panels(results)
        self.panels = [panel for panel in all_panels if not panel.group]
        self.drawn: Sequence[Panel] = self.panels
        self.groups: dict[Panel, list[Panel]] = {}
        overall = {(p.dgp, p.exposure, p.outcome): p for p in self.panels}
        for p in (panel for panel in all_panels if panel.group):
            self.groups.setdefault(overall[p.dgp, p.exposure, p.outcome], []).append(p)
        self.means = {
            p: replace(p, group=MEAN, label=f"{p.label}: mean of groups") for p in self.groups
        }
        self.tabled = [q for p in self.panels for q in (p, self.means.get(p)) if q]
        self.estimators = list(self.study["estimators"])
        stated = self.study["baseline"]
        self.baseline = stated if stated in self.estimators else self.estimators[0]
        self.cells = {
            (panel, name, target): summarise_cell(Cell(results, panel, name, target))
            for panel in all_panels
            for name, target in product(self.estimators_of(panel.dgp), TARGETS)
        }
        for panel, groups in self.groups.items():
            for key in product(self.estimators_of(panel.dgp), TARGETS):
                group_cells = [self.cells[group, *key] for group in groups]
                self.cells[self.means[panel], *key] = mean_of_groups(group_cells)
        self.user_measures = user_measures.UserMeasures()
        for panel in all_panels if measures else ():
            self.user_measures.add(results, panel, self.estimators_of(panel.dgp), measures or {})
        self.rejection_rates = {
            (panel, name, test.removeprefix(prefix)): (metrics.rate(verdicts), len(verdicts))
            for (dgp, name, test), verdicts in sorted(rejections.rejections(results).items())
            for panel in self.panels
            if panel.dgp == dgp and test.startswith(prefix := f"{panel.exposure}: ")
        }
        self._shared: dict[tuple[Panel, str, str], int] = {}
        self._add_relative_rmse()

    def __getstate__(self) -> dict[str, Any]:
        """A copy for drawing figures has no `results`, whose open files cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "results"}

    def _add_relative_rmse(self) -> None:
        """Add each RMSE over the baseline's total RMSE, on the replicates that both have."""
        for (panel, name, target), cell in self.cells.items():
            base = self.cells.get((panel, self.baseline, target))
            for region in cell.mse:
                mse, base_mse = aligned(cell, base, (region, "total")) if base else np.empty((2, 0))
                self._shared[panel, name, target] = len(mse)
                ratio = metrics.rmse_ratio(mse, base_mse)
                if name == self.baseline and region == "total":
                    ratio = Measure(ratio.value)
                cell.measures[region, "relative_rmse"] = ratio

    def estimators_of(self, dgp: str) -> list[str]:
        return [name for name in self.estimators if name in self.study["replicates"].get(dgp, ())]

    def measure(
        self, panel: Panel, estimator: str, target: str, region: str, metric: str
    ) -> Measure:
        cell = self.cells.get((panel, estimator, target))
        return cell.measures.get((region, metric), Measure()) if cell else Measure()

    def count(self, panel: Panel, estimator: str, target: str = "cumulative") -> int:
        return len(self.cells[panel, estimator, target].replicates)

    def giving(self, target: str, limits: bool = False) -> list[str]:
        """The estimators, less those whose fits never give this target, or never its `limits`."""
        lacking, having = set[str](), set[str]()
        for (panel, name, cell_target), cell in self.cells.items():
            is_scored = cell_target == target and (target == "cumulative" or panel.has_surface)
            if is_scored and self.count(panel, name):
                has = len(cell.replicates) and not (limits and cell.without_limits)
                (having if has else lacking).add(name)
        return [name for name in self.estimators if name in having or name not in lacking]

    @cached_property
    def fits(self) -> pd.DataFrame:
        """`seconds` is CPU time here, which a busy machine does not stretch; but on a GPU, and in
        folders of formats 1 to 3, it is the time on the wall's clock.
        """
        columns = ["dgp", "estimator", "replicate", "status", "seconds", "error", "warnings"]
        columns += ["engine", "device", "data", "cpu_seconds"]
        fits = self.results.fits.select(columns).to_pandas().sort_values(columns[:3])
        on_a_core = fits.cpu_seconds.where(fits.device == "cpu")
        return fits.assign(seconds=on_a_core.fillna(fits.seconds))

    @cached_property
    def failures(self) -> Counter[tuple[str, str]]:
        failed = self.fits[self.fits.status != Status.OK]
        return Counter(zip(failed.dgp, failed.estimator, strict=True))

    @cached_property
    def seconds(self) -> dict[tuple[str, str], Array]:
        good = self.fits[self.fits.status == Status.OK].groupby(["dgp", "estimator"]).seconds
        return {key: times.to_numpy() for key, times in good}

    @cached_property
    def interval_kinds(self) -> list[tuple[str, str]]:
        """(estimator, interval) for the estimators that give several. The main interval is ""."""
        kinds = [
            (estimator, interval)
            for (_, estimator, _), cell in self.cells.items()
            for _, metric in cell.measures
            if metric.startswith("width_")
            for interval in ("", metric.removeprefix("width_"))
        ]
        return list(dict.fromkeys(kinds))

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The rows of summary.csv."""
        rows = []

        def add(panel: Panel, *fields: object) -> None:
            scenario = (self.study["name"], panel.dgp, panel.exposure)
            rows.append((*scenario, *fields, panel.group, panel.outcome))

        for (panel, name, target), cell in self.cells.items():
            for region, metric in sorted(cell.measures, key=lambda key: REGIONS.index(key[0])):
                shown_target = applied.TARGET if metric in applied.METRICS else target
                paired = metric == "relative_rmse"
                count = self._shared[panel, name, target] if paired else len(cell.replicates)
                measure = cell.measures[region, metric]
                add(panel, name, shown_target, region, metric, *measure, count)
        for (panel, name), means in self.user_measures.means.items():
            for metric, (measure, count) in means.items():
                add(panel, name, user_measures.TARGET, "total", metric, *measure, count)
        for (panel, name, test), (measure, count) in self.rejection_rates.items():
            add(panel, name, rejections.TARGET, "total", test, *measure, count)
        columns = [*COLUMNS, "value", "mcse", "replicates", "group", "outcome"]
        return pd.DataFrame(rows, columns=columns).astype({"group": "string", "outcome": "string"})

    @property
    def factorial(self) -> pd.DataFrame:
        """The rows of factorial.csv."""
        return with_factors(self.frame, factors(self.study))


def summarise(
    results: Results, measures: user_measures.Functions | None = None, *, factors: bool = False
) -> pa.Table:
    """Compute a study's performance measures, with their Monte Carlo standard errors.

    Parameters
    ----------
    results : Results
        From `harness.open_results`.
    measures : list or dict of functions, optional
        Measures of your own, as in `harness.report`. One that fails is null, with a warning.
    factors : bool, default False
        Add a column for each setting that the study varies, as in factorial.csv.

    Returns
    -------
    pyarrow.Table
        The rows of summary.csv: `study`, `dgp`, `exposure`, `estimator`, `target`, `region`,
        `metric`, `value`, `mcse`, `replicates`, `group` and `outcome`. What cannot be estimated is
        null, and so is the `group` of an overall effect. The average over groups is "mean".

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> table = summarise(harness.open_results(done.folder)).to_pandas()
    >>> rmse = table.query("metric == 'rmse' and target == 'cumulative' and region == 'total'")
    >>> rmse.value.item() < 0.1
    True
    """
    summary = Summary(results, user_measures.named(measures))
    for repeats in repeated_datasets(summary.fits, summary.study):
        raise ValueError(repeats)
    for problem in summary.user_measures.problems:
        warnings.warn(problem, stacklevel=2)
    return pa.Table.from_pandas(
        summary.factorial if factors else summary.frame, preserve_index=False
    )

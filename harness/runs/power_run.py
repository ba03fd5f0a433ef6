"""One DGP and one estimator, run at any size, and what each size's replicates show."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from analysis.measures import metrics
from analysis.measures.cells import Cell, Panel, panels
from analysis.measures.metrics import Array
from analysis.measures.reaching import Point
from analysis.results import Results
from dgps import InputError
from harness.runs.rounds import Rounds, part_of
from harness.runs.study_state import StudyState
from harness.spec.choices import with_setting
from harness.spec.components import Component
from harness.spec.study import Study


def _by_replicate(cell: Cell, at: float | None) -> dict[str, Array]:
    """Each replicate's values: at one exposure value, or else over the interior of the curve."""
    panel, parts = cell.panel, dict[str, list[Array]]()
    inside = panel.region("cumulative", "interior") & (panel.grid != panel.reference)
    chosen = np.flatnonzero(inside) if at is None else [np.abs(panel.grid - at).argmin()]
    truth = panel.truth("cumulative")[chosen]
    for batch in cell.batches():
        values = {"rmse": (batch.errors[:, chosen] ** 2).mean(axis=1)}
        values |= {"power": batch.applied["declared"]} if "declared" in batch.applied else {}
        if "" in batch.intervals:
            lower, upper = (limit[:, chosen] for limit in batch.intervals[""])
            values["width"] = (upper - lower).mean(axis=1)
            values["coverage"] = ((lower <= truth) & (truth <= upper)).mean(axis=1)
            values |= {} if at is None else {"power": ((lower > 0) | (upper < 0))[:, 0] * 1.0}
        for name, numbers in values.items():
            parts.setdefault(name, []).append(numbers[np.argsort(batch.replicates)])
    # Sorted, so that the sums do not depend on the order of the files.
    return {name: np.sort(np.concatenate(pieces)) for name, pieces in parts.items()}


@dataclass
class PowerRun:
    """`vary` is the DGP's setting that holds the size. `rows` has what is known of each size."""

    rounds: Rounds
    study: Study
    folder: Path
    vary: str
    measure: str
    exposure: str
    at: float | None
    rows: dict[float, dict[str, Any]] = field(default_factory=dict)
    refusals: dict[float, str] = field(default_factory=dict)

    def scenario(self, size: float) -> Component:
        return with_setting(self.study.dgps[0], self.vary, size)

    def _can_run(self, size: float) -> bool:
        if size not in self.rows and size not in self.refusals:
            try:
                StudyState(
                    part_of(self.study, [self.scenario(size)], self.study.estimators), self.folder
                )
            except InputError as error:
                self.refusals[size] = str(error)
        return size not in self.refusals

    def _panel(self, results: Results, dgp: str) -> Panel:
        return next(
            p for p in panels(results) if (p.dgp, p.exposure, p.group) == (dgp, self.exposure, None)
        )

    def measured(self, dgp: Component, count: int) -> dict[str, Any]:
        """Run a scenario up to `count` replicates. A failed fit has declared no effect."""
        results = self.rounds.run(
            part_of(self.study, [dgp], self.study.estimators, replicates=count), self.folder
        )
        name = self.study.estimators[0].name
        values = _by_replicate(
            Cell(results, self._panel(results, dgp.name), name, "cumulative", count), self.at
        )
        if not values:
            errors = results.fits.filter(pc.field("dgp") == dgp.name)["error"].to_pylist()
            raise InputError(f"every fit failed: {next(filter(None, errors), '')}")
        if self.measure not in values:
            need = (
                "intervals" if self.at is not None or self.measure == "width" else "draws or a test"
            )
            raise InputError(f"{name} gives no {need}, so it has no {self.measure}.")
        failed, numbers = count - len(values["rmse"]), values[self.measure]
        numbers = np.r_[numbers, np.zeros(failed)] if self.measure == "power" else numbers
        value, mcse = {"rmse": metrics.rmse, "power": metrics.rate}.get(self.measure, metrics.mean)(
            numbers
        )
        coverage = float(values["coverage"].mean()) if "coverage" in values else None
        return {
            "replicates": count,
            "failed": failed,
            "value": value,
            "mcse": mcse,
            "coverage": coverage,
        }

    def __call__(self, counts: dict[float, int]) -> list[Point]:
        points = []
        for size in filter(self._can_run, counts):
            try:
                row = self.measured(self.scenario(size), counts[size])
            except InputError as error:
                if not (self.rows and str(error).startswith("every fit failed")):
                    raise
                self.refusals[size] = str(error)
                continue
            self.rows[size] = {"size": size} | row
            self.rounds.say(
                f"{self.vary} = {size:g}: {self.measure} {row['value']:.3g}, from {counts[size]} "
                "replicates."
            )
            points.append(Point(size, counts[size], row["value"], row["mcse"]))
        return points

"""Reading one estimator's errors for one exposure and target, as arrays in replicate order."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from analysis.measures.metrics import Array
from analysis.results import Results

TARGETS = ("cumulative", "surface")
REGIONS = ("total", "interior", "boundary")


@dataclass(frozen=True, eq=False)
class Panel:
    """One exposure of one DGP. `surface` is the truth, (grid, lags)."""

    dgp: str
    exposure: str
    label: str
    grid: Array
    lags: Array
    boundary: tuple[float, float]
    surface: Array

    def truth(self, target: str) -> Array:
        return self.surface.sum(axis=1) if target == "cumulative" else self.surface.ravel()

    def region(self, target: str, region: str) -> np.ndarray:
        """A mask over the target's points. Every lag of a grid value is in that value's region."""
        outside = (self.grid < self.boundary[0]) | (self.grid > self.boundary[1])
        mask = {"total": np.ones_like(outside), "interior": ~outside, "boundary": outside}[region]
        return mask if target == "cumulative" else np.repeat(mask, len(self.lags))

    @property
    def is_null(self) -> bool:
        return not self.surface.any()


def panels(results: Results) -> list[Panel]:
    rows = results.truth.to_pylist()
    dgps = [row["dgp"] for row in rows]
    return [
        Panel(
            row["dgp"],
            row["exposure"],
            row["dgp"] if dgps.count(row["dgp"]) == 1 else f"{row['dgp']}: {row['exposure']}",
            np.array(row["grid"]),
            np.array(row["lags"], dtype=np.float64),
            (row["boundary"][0], row["boundary"][1]),
            np.reshape(row["surface"], (len(row["grid"]), -1)),
        )
        for row in rows
    ]


@dataclass(frozen=True, eq=False)
class Cell:
    """One estimator's errors and limits, for one exposure of one DGP and one target.

    Arrays are (replicates, points). The main interval has the name "".

    A further interval counts only if every replicate has it. `parts` are the first replicate's.
    """

    replicates: np.ndarray
    errors: Array
    intervals: dict[str, tuple[Array, Array]]
    parts: dict[str, Array]


def read_cell(results: Results, panel: Panel, estimator: str, target: str) -> Cell:
    key = {"dgp": panel.dgp, "exposure": panel.exposure, "estimator": estimator, "target": target}
    wanted = pc.scalar(True)
    for column, value in key.items():
        wanted &= pc.field(column) == value
    columns = ["replicate", "error", "lower", "upper", "intervals", "parts"]
    table = results.errors.to_table(columns=columns, filter=wanted, fragment_readahead=1)
    replicates, points = table["replicate"].to_numpy(), len(panel.truth(target))
    order = np.argsort(replicates)

    def matrix(lists: pa.ChunkedArray) -> Array:
        return pc.list_flatten(lists).to_numpy().reshape(-1, points)[order]

    intervals = {"": (matrix(table["lower"]), matrix(table["upper"]))}
    others = pc.list_flatten(table["intervals"])
    for name in pc.unique(pc.struct_field(others, "name")).to_pylist():
        chosen = others.filter(pc.equal(pc.struct_field(others, "name"), name))
        if len(chosen) == len(table):
            lower, upper = (matrix(pc.struct_field(chosen, limit)) for limit in ("lower", "upper"))
            intervals[name] = (lower, upper)
    first = table["parts"][int(order[0])].as_py() if len(table) else []
    parts = {part["name"]: np.array(part["values"]) for part in first}
    return Cell(replicates[order], matrix(table["error"]), dict(sorted(intervals.items())), parts)

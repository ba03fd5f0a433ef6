"""Reading one estimator's errors for one exposure and target, a few replicates at a time."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from analysis.measures.metrics import Array
from analysis.results import Results, error_fragments

TARGETS = ("cumulative", "surface")
REGIONS = ("total", "interior", "boundary")
_ROWS = 64


@dataclass(frozen=True, eq=False)
class Panel:
    """One exposure of one DGP, perhaps in one `group` or on one of several outcomes.

    `surface` is the truth, (grid, lags); or one column with the curve, if that is all it has.
    """

    dgp: str
    exposure: str
    label: str
    grid: Array
    lags: Array
    boundary: tuple[float, float]
    surface: Array
    reference: float
    group: str | None = None
    outcome: str | None = None

    def rows(self) -> pc.Expression:
        """The filter for its rows in `errors`."""
        wanted = (pc.field("dgp") == self.dgp) & (pc.field("exposure") == self.exposure)
        for column, value in (("group", self.group), ("outcome", self.outcome)):
            wanted &= pc.field(column).is_null() if value is None else pc.field(column) == value
        return wanted

    def truth(self, target: str) -> Array:
        return self.surface.sum(axis=1) if target == "cumulative" else self.surface.ravel()

    def region(self, target: str, region: str) -> np.ndarray:
        """A mask over the target's points. Every lag of a grid value is in that value's region."""
        outside = (self.grid < self.boundary[0]) | (self.grid > self.boundary[1])
        mask = {"total": np.ones_like(outside), "interior": ~outside, "boundary": outside}[region]
        return mask if target == "cumulative" else np.repeat(mask, self.surface.shape[1])

    @property
    def focus(self) -> int:
        """The zip plot's grid index: nearest the upper boundary, and never the reference."""
        distances = np.abs(self.grid - self.boundary[1])
        return int(np.where(self.grid == self.reference, np.inf, distances).argmin())

    @property
    def has_surface(self) -> bool:
        return self.surface.shape[1] == len(self.lags)

    @property
    def is_null(self) -> bool:
        return not self.surface.any()


def panels(results: Results) -> list[Panel]:
    rows = results.truth.to_pylist()
    exposures = Counter(dgp for dgp, _ in {(row["dgp"], row["exposure"]) for row in rows})

    def label(row: dict[str, str]) -> str:
        exposure = row["exposure"] if exposures[row["dgp"]] > 1 else None
        return ": ".join(filter(None, (row["dgp"], exposure, row["outcome"], row["group"])))

    return [
        Panel(
            row["dgp"],
            row["exposure"],
            label(row),
            np.array(row["grid"]),
            np.array(row["lags"], dtype=np.float64),
            (row["boundary"][0], row["boundary"][1]),
            np.reshape(row["surface"], (len(row["grid"]), -1)),
            row["reference"],
            row["group"],
            row["outcome"],
        )
        for row in rows
    ]


@dataclass(frozen=True, eq=False)
class Batch:
    """Some replicates of a cell: one estimator, one exposure of one DGP, and one target.

    Arrays are (replicates, points). The main interval has the name "". An interval, or one of the
    `applied` numbers (replicates,), is here only if all these replicates have it. `parts` are those
    of the lowest replicate.
    """

    replicates: np.ndarray
    errors: Array
    intervals: dict[str, tuple[Array, Array]]
    parts: dict[str, Array]
    without_limits: int = 0
    applied: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Cell:
    """Reads a cell one file at a time, so that memory does not grow with the replicates.

    The replicates come in no particular order. With `first`, only the first so many count.
    """

    results: Results
    panel: Panel
    estimator: str
    target: str
    first: int | None = None

    def _tables(self, columns: list[str]) -> Iterator[pa.Table]:
        dataset, wanted = self.results.errors, self.panel.rows()
        wanted &= (pc.field("estimator") == self.estimator) & (pc.field("target") == self.target)
        if self.first is not None:
            wanted &= pc.field("replicate") < self.first
        for fragment in error_fragments(self.results, self.panel.dgp, self.estimator):
            table = fragment.to_table(dataset.schema, columns, wanted, use_threads=False)
            yield from (table.slice(start, _ROWS) for start in range(0, len(table), _ROWS))

    def _matrix(self, lists: pa.ChunkedArray) -> Array:
        return pc.list_flatten(lists).to_numpy().reshape(len(lists), -1)

    def errors(self) -> Iterator[tuple[np.ndarray, Array]]:
        """Replicates and their errors, which are quicker to read than whole `batches`."""
        for table in self._tables(["replicate", "error"]):
            yield table["replicate"].to_numpy(), self._matrix(table["error"])

    def batches(self) -> Iterator[Batch]:
        for table in self._tables(
            ["replicate", "error", "lower", "upper", "intervals", "parts", "applied"]
        ):
            replicates = table["replicate"].to_numpy()
            others = pc.list_flatten(table["intervals"])
            intervals = {}
            if not table["lower"].null_count:
                intervals[""] = (self._matrix(table["lower"]), self._matrix(table["upper"]))
            for name in pc.unique(pc.struct_field(others, "name")).to_pylist():
                chosen = others.filter(pc.equal(pc.struct_field(others, "name"), name))
                if len(chosen) == len(table):
                    lower, upper = (pc.struct_field(chosen, side) for side in ("lower", "upper"))
                    intervals[name] = (self._matrix(lower), self._matrix(upper))
            first = table["parts"][int(replicates.argmin())].as_py()
            parts = {part["name"]: np.array(part["values"]) for part in first}
            numbers = defaultdict[str, list[float]](list)
            for entry in pc.list_flatten(table["applied"]).to_pylist():
                numbers[entry["name"]].append(entry["value"])
            applied = {k: np.array(v) for k, v in numbers.items() if len(v) == len(table)}
            errors = self._matrix(table["error"])
            intervals = dict(sorted(intervals.items()))
            yield Batch(replicates, errors, intervals, parts, table["lower"].null_count, applied)

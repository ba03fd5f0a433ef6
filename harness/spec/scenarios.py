"""A DGP together with where it is scored, and the truth there."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from analysis.results import TRUTH
from dgps import DGP, Dataset, InputError
from dgps.families import Array
from dgps.ranges import parse_grid
from harness.spec.components import Component
from harness.spec.seeds import data_rng, fingerprint
from harness.spec.study import StudyFile

MAX_SURFACE = 100_000


@dataclass(frozen=True, eq=False)
class Points:
    """Where a term's effects are asked for."""

    grid: Array
    reference: float
    lags: range

    def __post_init__(self) -> None:
        if len(self.grid) * len(self.lags) > MAX_SURFACE:
            raise InputError(
                f"{len(self.grid):,} grid points by {len(self.lags)} lags are more than the limit "
                f"of {MAX_SURFACE:,} surface points."
            )


@dataclass(frozen=True, eq=False)
class Truth(Points):
    """One exposure's scoring grid. `surface` is the truth against the reference, (grid, lags)."""

    boundary: tuple[float, float]
    surface: Array

    @classmethod
    def of(
        cls, dgp: DGP, name: str, grid: Array, reference: float, lags: range, boundary: Any
    ) -> "Truth":
        values, steps = np.r_[grid, reference][:, None], np.array(lags, dtype=np.float64)
        truth = np.broadcast_to(dgp.surface(name, values, steps), (len(values), len(lags)))
        if not np.isfinite(truth).all():
            raise InputError(f"the surface of {name!r} is not finite on the grid.")
        surface = np.where((grid == reference)[:, None], 0.0, truth[:-1] - truth[-1])
        return cls(grid, float(reference), lags, (float(boundary[0]), float(boundary[1])), surface)


@dataclass(frozen=True, eq=False)
class Scenario:
    component: Component
    truths: dict[str, Truth]

    @property
    def name(self) -> str:
        return self.component.name

    def describe(self) -> dict[str, Any]:
        """The DGP's record in study.json, with its scoring grids.

        The regions are left out of the fingerprint: no fit depends on them.
        """
        record = self.component.describe()
        scoring = {
            name: {
                "grid": t.grid.tolist(),
                "reference": t.reference,
                "lags": [t.lags[0], t.lags[-1]],
            }
            for name, t in self.truths.items()
        }
        record["fingerprint"] = fingerprint(record["fingerprint"], scoring)
        regions = {name: list(truth.boundary) for name, truth in self.truths.items()}
        return record | {"exposures": scoring, "boundary": regions}

    @classmethod
    def restore(cls, component: Component, record: dict[str, Any]) -> "Scenario":
        dgp, truths = component.build(), {}
        for exposure, item in record["exposures"].items():
            lags, grid = range(item["lags"][0], item["lags"][1] + 1), np.array(item["grid"])
            limits = record["boundary"][exposure]
            with component.bundle.at_home():
                truths[exposure] = Truth.of(dgp, exposure, grid, item["reference"], lags, limits)
        return cls(component, truths)

    def truth_table(self) -> pa.Table:
        rows = [
            {
                "dgp": self.name,
                "exposure": name,
                "grid": truth.grid,
                "lags": list(truth.lags),
                "reference": truth.reference,
                "boundary": list(truth.boundary),
                "surface": truth.surface.ravel(),
            }
            for name, truth in self.truths.items()
        ]
        return pa.Table.from_pylist(rows, schema=TRUTH)


def simulate(dgp: DGP, rng: np.random.Generator) -> Dataset:
    data = dgp.simulate(rng)
    if not isinstance(data, Dataset):
        raise TypeError(f"simulate() must return a Dataset; got {type(data).__name__}")
    return data


def build_scenario(component: Component, file: StudyFile) -> tuple[Scenario, Dataset, float]:
    """The scenario, its reference series, and the seconds that one draw takes.

    The reference series is the same whatever the study's seed.
    """
    with component.bundle.at_home():
        return _build_scenario(component, file)


def _build_scenario(component: Component, file: StudyFile) -> tuple[Scenario, Dataset, float]:
    dgp, truths = component.build(), {}
    try:
        start = time.process_time()
        data = simulate(dgp, data_rng(0, "reference series", 0))
        seconds = time.process_time() - start
        for name in data.targets:
            series = data.exposures[name].series
            derived = np.linspace(series.min(), series.max(), 201)
            centre = derived[np.abs(derived - np.median(series)).argmin()]
            grid, reference = dgp.grid(name) or (derived, centre)
            truths[name] = Truth.of(
                dgp,
                name,
                np.unique(grid).astype(np.float64) if file.grid is None else parse_grid(file.grid),
                reference if file.reference is None else file.reference,
                data.exposures[name].lags,
                file.boundary or np.quantile(series, [0.05, 0.95]),
            )
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"dgp {component.name!r}: {cause}") from None
    return Scenario(component, truths), data, seconds

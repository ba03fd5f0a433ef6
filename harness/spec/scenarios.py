"""A scenario: a DGP, the grids on which estimates are scored, and its true effects on them."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from analysis.results import MEAN, TRUTH
from dgps import DGP, CurveDGP, Dataset, InputError
from dgps.base import FiniteDGP
from dgps.families import Array
from dgps.ranges import parse_grid
from dgps.scaling import is_scaled, unscaled, with_effect
from dgps.scenarios.series import is_built_in_setting
from dgps.subsets import WHOLE, Subset, group_rows, histories
from estimators import choose_df
from harness.spec.components import Component
from harness.spec.seeds import data_rng, fingerprint
from harness.spec.study import StudyFile

MAX_SURFACE = 100_000
MAX_SCORED = 20_000_000
"""The limit on the surface points of one fit, over all its exposures, groups and outcomes."""

Key = tuple[str, Subset]
"""Identifies a surface: its exposure, and its group and outcome."""


def key_of(row: Mapping[str, Any]) -> Key:
    return row["exposure"], Subset(row["group"], row["outcome"])


def truth_differences(
    first: Sequence[Mapping[str, Any]], second: Sequence[Mapping[str, Any]]
) -> list[str]:
    """How the rows of two truth tables of one DGP differ by more than rounding."""
    second_surfaces = {key_of(row): row["surface"] for row in second}
    lines = []
    for row in first:
        name, subset = key_of(row)
        surface = np.array(row["surface"])
        gap = np.abs(surface - second_surfaces[name, subset]).max()
        if gap > 1e-9 * np.abs(surface).max() + 1e-14:
            where = "".join(f" in {part!r}" for part in subset if part)
            lines.append(f"the true surface of {name!r}{where} differs by up to {gap:.3g}")
    return lines


@dataclass(frozen=True, eq=False)
class Points:
    """The values, reference value and lags at which a term's effects are evaluated."""

    grid: Array
    reference: float
    lags: range

    def __post_init__(self) -> None:
        if len(self.grid) * len(self.lags) > MAX_SURFACE:
            raise InputError(
                f"{len(self.grid):,} grid points by {len(self.lags)} lags are more than the limit "
                f"of {MAX_SURFACE:,} surface points."
            )

    def within(self, values: Array) -> "Points":
        """Restrict the grid to the range of `values`; the point nearest their median stays."""
        inside = (values.min() <= self.grid) & (self.grid <= values.max())
        inside[np.abs(self.grid - np.median(values)).argmin()] = True
        return Points(self.grid[inside], self.reference, self.lags)


@dataclass(frozen=True, eq=False)
class Truth(Points):
    """One exposure's scoring grid. `surface` is the truth against the reference, (grid, lags).

    A `CurveDGP` has its curve there, as one column.
    """

    boundary: tuple[float, float]
    surface: Array
    ratio: tuple[str, ...] = ()

    @property
    def has_surface(self) -> bool:
        return self.surface.shape[1] == len(self.lags)

    @classmethod
    def of(cls, dgp: DGP, key: Key, points: Points, boundary: Any, ratio: Any = None) -> "Truth":
        """A `ratio` is a pair of a modifier's labels, whose truths' difference is wanted."""
        name, subset = key
        if ratio:
            keys = ((name, subset._replace(group=label)) for label in ratio)
            above, below = (cls.of(dgp, part, points, boundary) for part in keys)
            return replace(above, surface=above.surface - below.surface, ratio=tuple(ratio))
        grid, reference, lags = points.grid, points.reference, points.lags
        values = np.r_[grid, reference][:, None]
        if isinstance(dgp, CurveDGP):
            truth = np.broadcast_to(dgp.curve(name, values[:, 0]), len(values))[:, None]
        else:
            truth = dgp.surface_of(name, values, np.array(lags, dtype=np.float64), *subset)
            truth = np.broadcast_to(truth, (len(values), len(lags)))
        if not np.isfinite(truth).all():
            raise InputError(f"the surface of {name!r} is not finite on the grid.")
        surface = np.where((grid == reference)[:, None], 0.0, truth[:-1] - truth[-1])
        return cls(grid, float(reference), lags, (float(boundary[0]), float(boundary[1])), surface)


@dataclass(frozen=True, eq=False)
class Scenario:
    component: Component
    truths: dict[Key, Truth]
    applied: bool = False
    """Whether its fits are asked for the applied measures too."""
    covariate_kinds: tuple[str, ...] = ()
    auto_df: tuple[str, ...] = ()
    """The covariates whose df is chosen anew for each replicate."""
    resamples: bool = False

    @property
    def name(self) -> str:
        return self.component.name

    def describe(self) -> dict[str, Any]:
        """The DGP's record in study.json, with its scoring grids.

        The regions are left out of the fingerprint: no fit depends on them. Where there are groups
        or outcomes, `subsets` lists each with the ends of its own grid, and its regions.
        """
        record = self.component.describe()
        overall = {name: t for (name, subset), t in self.truths.items() if subset.group is None}
        scoring = {
            name: {
                "grid": t.grid.tolist(),
                "reference": t.reference,
                "lags": [t.lags[0], t.lags[-1]],
            }
            for name, t in overall.items()
        }
        record["fingerprint"] = fingerprint(record["fingerprint"], scoring)
        if any(subset != WHOLE for _, subset in self.truths):
            record["subsets"] = [
                {
                    "exposure": name,
                    **subset._asdict(),
                    "ends": t.grid[[0, -1]].tolist(),
                    "boundary": list(t.boundary),
                }
                | ({"ratio": list(t.ratio)} if t.ratio else {})
                for (name, subset), t in self.truths.items()
            ]
            record["subsets_hash"] = fingerprint(
                [(key_of(row), row["ends"]) for row in record["subsets"]]
            )
            record["fingerprint"] = fingerprint(record["fingerprint"], record["subsets_hash"])
        if self.applied:
            record["applied"] = True
            record["fingerprint"] = fingerprint(record["fingerprint"], "applied")
        regions = {name: list(truth.boundary) for name, truth in overall.items()}
        kinds = list(self.covariate_kinds)
        if self.resamples:
            record["resamples"] = True
        if self.auto_df:
            record["auto_df"] = list(self.auto_df)
        return record | {"exposures": scoring, "boundary": regions, "covariate_kinds": kinds}

    @classmethod
    def restore(cls, component: Component, record: dict[str, Any]) -> "Scenario":
        dgp, truths = component.build(), {}
        boundary = record["boundary"]
        whole = [
            dict(WHOLE._asdict(), exposure=name, ends=scoring["grid"], boundary=boundary[name])
            for name, scoring in record["exposures"].items()
        ]
        for row in record.get("subsets", whole):
            scoring = record["exposures"][row["exposure"]]
            lags = range(scoring["lags"][0], scoring["lags"][1] + 1)
            full_grid = Points(np.array(scoring["grid"]), scoring["reference"], lags)
            points = full_grid.within(np.array(row["ends"]))
            with component.bundle.at_home():
                key = key_of(row)
                truths[key] = Truth.of(dgp, key, points, row["boundary"], row.get("ratio"))
        auto_df = tuple(record.get("auto_df", ()))
        return cls(component, truths, record.get("applied", False), auto_df=auto_df)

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
                **subset._asdict(),
            }
            for (name, subset), truth in self.truths.items()
        ]
        return pa.Table.from_pylist(rows, schema=TRUTH)


def simulate(dgp: DGP, rng: np.random.Generator, replicate: int = 0) -> Dataset:
    data = dgp.dataset(replicate) if isinstance(dgp, FiniteDGP) else dgp.simulate(rng)
    if not isinstance(data, Dataset):
        raise TypeError(f"simulate() must return a Dataset; got {type(data).__name__}")
    return data


def _check_serial_noise(dgp: DGP, rng: np.random.Generator, data: Dataset) -> None:
    """Refuse serial noise that a user's DGP ignores. `data` were drawn with a copy of `rng`."""
    if is_built_in_setting(dgp, "serial_sd") and dict(dgp)["serial_sd"]:
        without = simulate(dgp.model_copy(update={"serial_sd": 0.0}), rng)
        if np.array_equal(without.outcome, data.outcome, equal_nan=True):
            raise InputError(
                "'serial_sd' has no effect on it. It draws its own outcomes, or declares a setting "
                "with the name of a serial one."
            )


def _check_effect(dgp: DGP, data: Dataset) -> None:
    """Refuse an `effect` that would scale a user's truth, and leave its data as they are."""
    plain, name = unscaled(dgp), data.targets[0]
    values = np.quantile(data.exposures[name].series, np.linspace(0, 1, 11))
    points = Points(values, float(values[5]), data.exposures[name].lags)
    if Truth.of(
        plain, (name, Subset(None, (data.outcomes or [None])[0])), points, (0, 0)
    ).surface.any():
        pair = (plain, with_effect(plain, 0.0))
        first, second = (simulate(each, data_rng(0, "reference series", 0)) for each in pair)
        if np.array_equal(first.outcome, second.outcome, equal_nan=True):
            raise InputError(
                "'effect' does not reach its data. Have `simulate` call `surface` or `curve`, or "
                "declare `effect` as a setting of its own."
            )


def _truths(dgp: DGP, data: Dataset, name: str, file: StudyFile) -> Iterator[tuple[Key, Truth]]:
    """An exposure's truths. A group is scored on the part of the grid that its own series spans.

    A modifier's levels, and their ratios, are scored as further groups.
    """
    exposure = data.exposures[name]
    default_grid = np.linspace(exposure.series.min(), exposure.series.max(), 201)
    centre = default_grid[np.abs(default_grid - np.median(exposure.series)).argmin()]
    grid, reference = dgp.grid(name) or (default_grid, centre)
    points = Points(
        np.unique(grid).astype(np.float64) if file.grid is None else parse_grid(file.grid),
        reference if file.reference is None else file.reference,
        exposure.lags,
    )
    groups = {group: histories(exposure, rows).series for group, rows in group_rows(data).items()}
    ratios = {}
    if (modifier := data.modifier) and modifier.modifies(name):
        ratios = modifier.ratios
        for label in groups.keys() & {*modifier.at, *ratios}:
            raise InputError(f"{label!r} names both a group and a level of the modifier.")
        groups |= dict.fromkeys([*modifier.at, *ratios], exposure.series)
    if MEAN in groups:
        raise InputError(f"a group cannot be named {MEAN!r}, which stands for their average.")
    quantiles = np.divide(file.interior, 100) if file.interior else dgp.interior_quantiles
    for outcome in data.outcomes or [None]:
        for group, series in ({None: exposure.series} | groups).items():
            key = name, Subset(group, outcome)
            group_points = points.within(series) if group else points
            boundary = file.boundary or np.quantile(series, quantiles)
            yield key, Truth.of(dgp, key, group_points, boundary, ratios.get(group or ""))


def build_scenario(component: Component, file: StudyFile) -> tuple[Scenario, Dataset, float]:
    """The scenario, its reference series, and the seconds that one draw takes.

    The reference series is the same whatever the study's seed.
    """
    with component.bundle.at_home():
        dgp, truths, size = component.build(), {}, 0
        try:
            start = time.process_time()
            data = choose_df(drawn := simulate(dgp, data_rng(0, "reference series", 0)))
            seconds = time.process_time() - start
            _check_serial_noise(dgp, data_rng(0, "reference series", 0), drawn)
            for name in data.targets:
                for key, truth in _truths(dgp, data, name, file):
                    truths[key] = truth
                    size += truth.surface.size
                    if size > MAX_SCORED:
                        raise InputError(
                            f"its groups and outcomes have more than the limit of {MAX_SCORED:,} "
                            "surface points; use a coarser grid."
                        )
            if component.is_users and is_scaled(dgp):
                _check_effect(dgp, data)
        except Exception as error:
            prefix = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            raise InputError(f"dgp {component.name!r}: {prefix}{error}") from None
    kinds = tuple(sorted({covariate.kind for covariate in data.covariates.values()}))
    auto_df = tuple(name for name, covariate in drawn.covariates.items() if covariate.df == "auto")
    return Scenario(component, truths, file.applied, kinds, auto_df, dgp.resamples), data, seconds

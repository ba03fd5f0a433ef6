"""A user's table at another length, number of places or size of effect, with its own noise."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, PrivateAttr

from dgps.base import DGP
from dgps.dataset import MAX_ROWS, YEAR, Covariate, Dataset
from dgps.families import Array
from dgps.scenarios.plasmode import Plasmode, Surfaces, TabulatedTruth
from dgps.scenarios.year_shifts import borrowed
from dgps.subsets import Rows, group_rows


def _codes(*parts: np.ndarray) -> Covariate:
    codes = np.unique(np.column_stack(parts), axis=0, return_inverse=True)[1]
    return Covariate(codes.ravel().astype(np.float64), "categorical")


class Resized(TabulatedTruth, DGP):
    """A table with `n` rows in each of `groups` places, and its fitted truth times `effect`.

    Places are the table's in turn. A series is repeated as often as needed, and its last copy is a
    stretch at random, the same in all places; a trend keeps its df a year. Other rows are drawn at
    random, with their whole strata.

    With `real_noise`, the outcomes are the real ones. Each year of each copy gets the exposures of
    another year at random, and an offset makes their effect the truth. The table's places take the
    same year, since they share their weather; further places take another. Otherwise outcomes are
    drawn about the fitted model.
    """

    interior_quantiles: ClassVar[tuple[float, float]] = Plasmode.interior_quantiles
    resamples: ClassVar[bool] = True

    n: int = Field(ge=10, le=MAX_ROWS)
    groups: int = Field(ge=1, le=2000)
    effect: float = Field(1.0, ge=-100, le=100)
    real_noise: bool
    steps_a_year: float

    _data: Dataset = PrivateAttr()
    _surfaces: Surfaces = PrivateAttr()
    _model: Plasmode = PrivateAttr()
    _other_years: Rows = PrivateAttr()
    _fitted: Array = PrivateAttr()

    @classmethod
    def of(
        cls, model: Plasmode, data: Dataset, surfaces: Surfaces, other_years: Rows, step_days: float
    ) -> "Resized":
        """`other_years` are each row's donors, (shifts, rows). With none, outcomes are drawn."""
        places = len(group_rows(data)) or 1
        sizes: dict[str, Any] = {
            "n": data.n // places,
            "groups": places,
            "steps_a_year": YEAR / step_days,
        }
        dgp = cls(**sizes, real_noise=len(other_years) > 0)
        dgp._data, dgp._surfaces, dgp._model, dgp._other_years = data, surfaces, model, other_years
        dgp._fitted = Plasmode.of("", data, surfaces).predictor
        return dgp

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return self.effect * super().surface(exposure, x, lags)

    def surface_of(
        self, exposure: str, x: Array, lags: Array, group: str | None, outcome: str | None
    ) -> Array:
        return self.surface(exposure, x, lags)

    def _copies(self, rows: Rows, where: float, rng: np.random.Generator) -> list[Rows]:
        """One place's `n` rows, in pieces within which no row is repeated.

        `where`, from 0 to 1, places the last stretch of a series.
        """
        data, (whole, rest) = self._data, divmod(self.n, len(rows))
        if data.times is not None:
            start = int(where * (len(rows) - rest + 1))
            return [rows] * whole + [rows[start : start + rest]] * bool(rest)
        units = data.strata.codes[rows] if data.strata else np.arange(len(rows))
        shuffled = rng.permutation(np.unique(units))
        sizes = np.cumsum(np.bincount(units)[shuffled])
        chosen = shuffled[: np.searchsorted(sizes, rest) + 1]
        return [rows] * whole + [rows[np.isin(units, chosen)]] * bool(rest)

    def _donors(self, rows: Rows, first: Rows) -> Rows:
        """Each row takes the shift `first`; or if it lacks that, the next that it has."""
        candidates = self._other_years[:, rows]
        order = (np.arange(len(candidates))[:, None] - first) % len(candidates)
        nearest = np.where(candidates >= 0, order, len(candidates)).argmin(axis=0)
        donors = candidates[nearest, np.arange(len(rows))]
        return np.where(donors >= 0, donors, rows)

    def _covariate(self, term: Covariate, rows: Rows, copy: np.ndarray, period: float) -> Covariate:
        values, by = term.values[rows], term.by and replace(term.by, values=term.by.values[rows])
        if term.kind != "trend" or self._data.times is None:
            return replace(term, values=values, by=by, knots_on=None)
        values = values + copy * period * np.ptp(term.values) / np.ptp(self._data.times)
        share = self.n * (len(group_rows(self._data)) or 1) / self._data.n
        df = max(round(term.fixed_df * share), term.degree or 1)
        return replace(term, values=values, df=df, by=by, knots_on=None)

    def simulate(self, rng: np.random.Generator) -> Dataset:
        data, originals = self._data, group_rows(self._data) or {"": np.arange(self._data.n)}
        sources = [list(originals)[k % len(originals)] for k in range(self.groups)]
        where = rng.random()
        pieces = [
            (rows, np.full(len(rows), place), np.full(len(rows), copy))
            for place, name in enumerate(sources)
            for copy, rows in enumerate(self._copies(originals[name], where, rng))
        ]
        rows, place, copy = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
        donors, times, period = rows, data.times, 0.0
        if times is not None:
            # Copies are a year or more apart, so that no spline or lag has to join them up.
            period = np.round((np.ceil(np.ptp(times) / self.steps_a_year) + 1) * self.steps_a_year)
            if self.real_noise:
                cycle, years = place // len(originals), int(times.max() // self.steps_a_year) + 1
                size = (cycle.max() + 1, copy.max() + 1, years)
                shifts = rng.integers(len(self._other_years), size=size)
                year = (times[rows] // self.steps_a_year).astype(np.intp)
                donors = self._donors(rows, shifts[cycle, copy, year])
        names = tuple(f"place {k + 1}" for k in range(self.groups))
        resized = replace(
            data,
            outcome=data.outcome[rows],
            exposures={name: borrowed(x, donors) for name, x in data.exposures.items()},
            covariates={
                k: self._covariate(x, rows, copy, period) for k, x in data.covariates.items()
            },
            offset=None if data.offset is None else data.offset[rows],
            groups=data.groups and Covariate(place.astype(np.float64), "categorical", levels=names),
            strata=data.strata and _codes(place, copy, data.strata.codes[rows]),
            time=None if times is None else times[rows] + copy * period,
            group_variables={
                key: {name: values[source] for name, source in zip(names, sources, strict=True)}
                for key, values in (data.group_variables or {}).items()
            },
        )
        fitted = self._fitted
        if self.real_noise:
            return replace(
                resized, offset=resized.offsets + fitted[rows] - self.effect * fitted[donors]
            )
        predictor = self._model.predictor[rows] + (self.effect - 1) * fitted[rows]
        return self._model.drawn(resized, predictor, rng)

"""A user's own exposures and covariates, with outcomes drawn about a fitted truth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
from pydantic import Field, PrivateAttr

from dgps.base import DGP
from dgps.dataset import Dataset
from dgps.families import Array, Family
from dgps.scenarios.outcomes import Noise, draw, draw_cases
from dgps.scenarios.series import lagged_effect, two_root_autoregression
from dgps.subsets import group_rows, take_rows

_LONGEST_GAP = 2000
"""After so many steps the noise has forgotten its past."""


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A surface `table` (values, lags), linear between its `values` and constant beyond them.

    It is to be scored on `grid`, against `reference`.
    """

    values: Array
    table: Array
    grid: Array
    reference: float

    def at(self, x: Array) -> Array:
        return np.column_stack([np.interp(x, self.values, column) for column in self.table.T])


Surfaces = Mapping[str | tuple[str, str], Tabulated]
"""By exposure; and by exposure and group, for a group that has a surface of its own."""


class TabulatedTruth:
    """For a DGP whose truth is its `_surfaces`."""

    if TYPE_CHECKING:
        _surfaces: Surfaces

    def grid(self, exposure: str) -> tuple[Array, float]:
        return self._surfaces[exposure].grid, self._surfaces[exposure].reference

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return self._surfaces[exposure].at(x[:, 0])

    def surface_of(
        self, exposure: str, x: Array, lags: Array, group: str | None, outcome: str | None
    ) -> Array:
        return self._table(exposure, group).at(x[:, 0])

    def _table(self, exposure: str, group: str | None) -> Tabulated:
        return self._surfaces.get((exposure, group or ""), self._surfaces[exposure])


class Plasmode(TabulatedTruth, DGP):
    """The real exposures and covariates, with outcomes drawn about a truth that was fitted to them.

    `source` is the estimator that fitted the surfaces, or "" for no effect. Each group's outcomes
    have serial noise of the standard deviation `noise_sd`, with these `noise_roots`.
    """

    # Published results lie within these, and a fitted truth is mostly noise beyond them.
    interior_quantiles: ClassVar[tuple[float, float]] = (0.01, 0.99)

    source: str
    dispersion: float = 1.0
    noise_sd: float = 0.0
    noise_roots: list[float] = Field(default_factory=list)

    _data: Dataset = PrivateAttr()
    _surfaces: Surfaces = PrivateAttr()
    _predictor: Array = PrivateAttr()

    @classmethod
    def of(cls, source: str, data: Dataset, surfaces: Surfaces) -> "Plasmode":
        """A DGP whose `predictor` is only the exposures' effects; `completed` adds the rest."""
        dgp = cls(source=source)
        dgp._data, dgp._surfaces = data, surfaces
        effects = [lagged_effect(dgp, name, exposure) for name, exposure in data.exposures.items()]
        dgp._predictor = np.sum(effects, axis=0)
        for group, rows in group_rows(data).items():
            in_group: Surfaces = {name: dgp._table(name, group) for name in data.exposures}
            alone = replace(take_rows(data, rows), groups=None)
            dgp._predictor[rows] = cls.of(source, alone, in_group).predictor
        return dgp

    @property
    def predictor(self) -> Array:
        return self._predictor

    def completed(self, predictor: Array, **noise: Any) -> "Plasmode":
        """A copy with the whole linear predictor, baseline included, and its noise's settings."""
        dgp = type(self)(source=self.source, **noise)
        dgp._data, dgp._surfaces, dgp._predictor = self._data, self._surfaces, predictor
        return dgp

    def _serial_noise(self, data: Dataset, rng: np.random.Generator) -> Array:
        noise, times, (first, second) = np.empty(data.n), data.times, self.noise_roots
        assert times is not None
        for rows in group_rows(data).values() or [np.arange(data.n)]:
            distinct, where = np.unique(times[rows], return_inverse=True)
            steps = np.r_[0, np.round(np.diff(distinct)).clip(max=_LONGEST_GAP).cumsum()].astype(
                np.intp
            )
            process = two_root_autoregression(first, second, rng.standard_normal(steps[-1] + 2))
            noise[rows] = self.noise_sd * process[steps[where]]
        return noise

    def drawn(self, data: Dataset, predictor: Array, rng: np.random.Generator) -> Dataset:
        """These data, with outcomes drawn about this predictor."""
        if self.noise_sd:
            predictor = predictor + self._serial_noise(data, rng)
        if data.family == Family.CONDITIONAL_LOGISTIC and data.strata:
            outcome = draw_cases(data.strata.codes, predictor, rng)
        else:
            outcome = draw(cast(Noise, data.family.value), predictor, self.dispersion, rng)
        return replace(data, outcome=outcome)

    def simulate(self, rng: np.random.Generator) -> Dataset:
        return self.drawn(self._data, self._predictor, rng)

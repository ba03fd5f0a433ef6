"""A user's own exposures and covariates, with outcomes drawn about a fitted truth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from pydantic import PrivateAttr

from dgps.base import DGP
from dgps.dataset import Dataset
from dgps.families import Array
from dgps.scenarios.outcomes import draw
from dgps.scenarios.series import lagged_effect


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


class Plasmode(DGP):
    """The real exposures and covariates, with outcomes drawn about a truth that was fitted to them.

    `source` is the estimator that fitted the surfaces, or "" for no effect.
    """

    # Published results lie within these, and a fitted truth is mostly noise beyond them.
    interior_quantiles: ClassVar[tuple[float, float]] = (0.01, 0.99)

    source: str
    dispersion: float = 1.0

    _data: Dataset = PrivateAttr()
    _surfaces: Mapping[str, Tabulated] = PrivateAttr()
    _predictor: Array = PrivateAttr()

    @classmethod
    def of(cls, source: str, data: Dataset, surfaces: Mapping[str, Tabulated]) -> "Plasmode":
        """With the exposures' effects alone as its `predictor`, until it is `completed`."""
        found = cls(source=source)
        found._data, found._surfaces = data, surfaces
        effects = [lagged_effect(found, name, item) for name, item in data.exposures.items()]
        found._predictor = np.sum(effects, axis=0)
        return found

    @property
    def predictor(self) -> Array:
        return self._predictor

    def completed(self, predictor: Array, dispersion: float) -> "Plasmode":
        """With the whole predictor, which has the baseline in it too."""
        found = type(self)(source=self.source, dispersion=dispersion)
        found._data, found._surfaces, found._predictor = self._data, self._surfaces, predictor
        return found

    def grid(self, exposure: str) -> tuple[Array, float]:
        return self._surfaces[exposure].grid, self._surfaces[exposure].reference

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return self._surfaces[exposure].at(x[:, 0])

    def simulate(self, rng: np.random.Generator) -> Dataset:
        outcome = draw(self._data.family.value, self._predictor, self.dispersion, rng)
        return replace(self._data, outcome=outcome)

"""A user's real outcomes, with a known effect put in through the offset."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import PrivateAttr

from dgps.base import FiniteDGP
from dgps.dataset import Dataset
from dgps.families import Array
from dgps.scenarios.plasmode import Plasmode, Surfaces, Tabulated, TabulatedTruth
from dgps.scenarios.year_shifts import shifted, timeline
from dgps.settings import InputError
from dgps.subsets import group_rows, take_rows


def _slow_weights(lags: int) -> Array:
    """Weights u exp(-2.2 u) at u = (j + 1/2) / lags for j < 2 lags. The first half sum to 1."""
    u = (np.arange(2 * lags) + 0.5) / lags
    weights = u * np.exp(-2.2 * u)
    return weights / weights[:lags].sum()


def _spread_slowly(surface: Tabulated) -> Tabulated:
    lags = surface.table.shape[1]
    return replace(surface, table=np.outer(surface.table.sum(axis=1), _slow_weights(lags)[:lags]))


class RealNoise(TabulatedTruth, FiniteDGP):
    """The real outcomes, with the exposures of another year and an offset that makes a known effect
    of those the truth. Each replicate is another shift of the years.

    offset = the table's + the real exposures' fitted effect - the truth at the borrowed exposures.
    `source` is the estimator that fitted the truth, or "" for no effect. A truth that `outlasts`
    the lags has that fit's cumulative curve over the model's lags, and goes on for as many again.
    """

    interior_quantiles: ClassVar[tuple[float, float]] = Plasmode.interior_quantiles

    source: str
    outlasts: bool = False
    shifts: int
    step_days: float

    _data: Dataset = PrivateAttr()
    _surfaces: Surfaces = PrivateAttr()

    def on(self, data: Dataset, surfaces: Surfaces) -> "RealNoise":
        """A copy with the truth `surfaces`, for `data` whose offset holds their real effect."""
        dgp: RealNoise = self.replace()
        slow = {key: _spread_slowly(surface) for key, surface in surfaces.items()}
        dgp._data, dgp._surfaces = data, slow if self.outlasts else surfaces
        return dgp

    def _effect_beyond_the_lags(self, data: Dataset) -> Array:
        """The exposure k steps beyond the last lag is the last lag of the row k steps earlier.

        Where there is no such row, the next one stands in.
        """
        axis, effect = timeline(data), np.zeros(data.n)
        for name, exposure in data.exposures.items():
            lags, curve = np.array(exposure.lags, np.float64), np.empty(data.n)
            oldest = exposure.series[exposure.ends - len(lags) + 1, None]
            for group, rows in (group_rows(data) or {"": np.arange(data.n)}).items():
                curve[rows] = self.surface_of(name, oldest[rows], lags, group, None).sum(axis=1)
            for steps, weight in enumerate(_slow_weights(len(lags))[len(lags) :], start=1):
                effect += weight * curve[np.searchsorted(axis, axis - steps)]
        return effect

    def dataset(self, replicate: int) -> Dataset:
        if replicate >= self.shifts:
            raise InputError(f"the series has only {self.shifts} shifts, and each is used once.")
        data, rows = shifted(self._data, self.step_days, replicate + 1)
        effect = Plasmode.of(self.source, data, self._surfaces).predictor
        if self.outlasts:
            effect = effect + self._effect_beyond_the_lags(data)
        return take_rows(replace(data, offset=data.offsets - effect), rows)

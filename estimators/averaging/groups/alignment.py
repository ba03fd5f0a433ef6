"""Where a group's exposure lies on the shared surface: at its own value, or at its percentile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dgps.dataset import used_values
from dgps.families import Array
from estimators.quadratic.tables import Table
from estimators.splines.crossbasis import CrossBasis

ALIGNMENTS = (0.0, 0.5, 1.0)
"""How far a value is moved towards the groups' mean value at the same percentile."""
_PERCENTILES = (1, 10, 50, 90, 99)


@dataclass(frozen=True, eq=False)
class Aligned:
    """The `shared` table as a group sees it: its values at `percentiles` have these `moves`."""

    shared: Table
    own: Table
    percentiles: Array
    moves: Array

    def value(self, values: Array) -> Array:
        return self.shared.value(values + np.interp(values, self.percentiles, self.moves))

    @property
    def reported(self) -> CrossBasis:
        """The group's surface, from coefficients of the shared table."""
        return CrossBasis(self.value, self.shared.reported.lag)


def align(shared: Table, own: Sequence[Table], alignment: float) -> list[Aligned]:
    percentiles = np.array([np.percentile(used_values(t.exposure), _PERCENTILES) for t in own])
    moves = alignment * (percentiles.mean(axis=0) - percentiles)
    return [Aligned(shared, *parts) for parts in zip(own, percentiles, moves, strict=True)]


class Transfer:
    """The matrix T that takes coefficients of all the shared tables to those of a group's own.

    `on_shared_knots`, it gives the group's surfaces at the shared tables' knots instead.
    """

    def __init__(self, aligned: Mapping[str, Aligned], on_shared_knots: bool = False) -> None:
        self.aligned = aligned
        self._blocks = [
            (x.value((x.shared if on_shared_knots else x.own).knots), x.shared.shape[1])
            for x in aligned.values()
        ]

    @staticmethod
    def _apply(blocks: Sequence[tuple[Array, int]], columns: Array) -> Array:
        edges = np.cumsum([by_knot.shape[1] * lags for by_knot, lags in blocks])[:-1]
        parts = zip(blocks, np.split(columns, edges), strict=True)
        products = [by_knot @ part.reshape(by_knot.shape[1], -1) for (by_knot, _), part in parts]
        return np.concatenate([x.reshape(-1, *columns.shape[1:]) for x in products])

    def times(self, columns: Array) -> Array:
        return self._apply(self._blocks, columns)

    def transposed_times(self, columns: Array) -> Array:
        return self._apply([(by_knot.T, lags) for by_knot, lags in self._blocks], columns)

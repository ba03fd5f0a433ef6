"""The memory to set aside for a task: as declared, guessed or measured."""

import math
from collections.abc import Mapping

from dgps import Dataset
from harness.scheduling.plan import MAX_ATTEMPTS, Lane

_PROCESS, _PER_CELL = 1 << 30, 400
"""Bytes that cover every built-in: for a worker, and for each row, exposure and lag."""
_STEP, _MARGIN = 128 << 20, 1.2
_ALL = 1 << 60


def cells(data: Dataset) -> int:
    return data.n * sum(len(item.lags) for item in data.exposures.values())


class Footprints:
    """`sizes` has the `cells` of each source of data."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.sizes = sizes
        self._peaks: dict[tuple[str, ...], dict[str, int]] = {}

    def note(self, lane: Lane, peak: int) -> None:
        own = self._peaks.setdefault(tuple(lane.backlogs), {})
        own[lane.dgp] = max(peak, own.get(lane.dgp, 0))

    def is_known(self, lane: Lane) -> bool:
        return bool(lane.needs.memory_gb) or tuple(lane.backlogs) in self._peaks

    def of(self, lane: Lane, attempt: int = 1) -> int:
        """Bytes. A fit whose worker died gets twice as much, and at last a whole node."""
        if attempt == MAX_ATTEMPTS:
            return _ALL
        peaks, declared = (
            self._peaks.get(tuple(lane.backlogs), {}),
            2**30 * (lane.needs.memory_gb or 0),
        )
        guess = declared or _PROCESS + _PER_CELL * self.sizes[lane.dgp]
        if lane.dgp in peaks:
            needed = max(declared, _MARGIN * peaks[lane.dgp])
        else:
            needed = max([guess, *(_MARGIN * peak for peak in peaks.values())])
        return attempt * _STEP * math.ceil(needed / _STEP)

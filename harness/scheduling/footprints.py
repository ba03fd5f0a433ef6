"""The memory to set aside for a task: as declared, guessed or measured."""

import math
from collections.abc import Mapping

from dgps import Dataset
from harness.scheduling.plan import MAX_ATTEMPTS, Lane

_WORKER_BYTES, _CELL_BYTES = 1 << 30, 400
"""Bytes that cover every built-in: for a worker, and for each row, exposure and lag."""
_STEP, _MARGIN = 128 << 20, 1.2
_WHOLE_NODE = 1 << 60


def cells(data: Dataset) -> int:
    """The size of a dataset: rows times lags, summed over the exposures."""
    return data.n * sum(len(exposure.lags) for exposure in data.exposures.values())


class Footprints:
    """Each lane's need of memory. `sizes` has the number of `cells` in each source of data."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.sizes = sizes
        self._peaks: dict[tuple[str, ...], dict[str, int]] = {}

    def note(self, lane: Lane, peak: int) -> None:
        peaks = self._peaks.setdefault(lane.estimators, {})
        peaks[lane.dgp] = max(peak, peaks.get(lane.dgp, 0))

    def is_known(self, lane: Lane) -> bool:
        return bool(lane.needs.memory_gb) or lane.estimators in self._peaks

    def of(self, lane: Lane, attempt: int = 1) -> int:
        """Bytes to reserve. After its worker dies a fit gets twice as many, then a whole node."""
        if attempt == MAX_ATTEMPTS:
            return _WHOLE_NODE
        peaks = self._peaks.get(lane.estimators, {})
        declared = 2**30 * (lane.needs.memory_gb or 0)
        guess = declared or _WORKER_BYTES + _CELL_BYTES * self.sizes[lane.dgp]
        if lane.dgp in peaks:
            needed = max(declared, _MARGIN * peaks[lane.dgp])
        else:
            needed = max([guess, *(_MARGIN * peak for peak in peaks.values())])
        return attempt * _STEP * math.ceil(needed / _STEP)

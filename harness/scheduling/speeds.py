"""Dividing the fits that can use a GPU between the GPUs and the cores, by their measured times."""

import math
from collections import defaultdict
from collections.abc import Sequence

from harness.scheduling.placement import Placement
from harness.scheduling.plan import Lane

_PATIENCE, _LEAST_SECONDS = 10, 30.0


class Speeds:
    """Each lane's seconds for a fit, on a GPU (True) and on a core. A GPU fits `batch` at once."""

    def __init__(self, batch: int) -> None:
        self.batch = batch
        self._totals = defaultdict[tuple[Lane, bool], list[float]](lambda: [0.0, 0])

    def note(self, lane: Lane, on_gpu: bool, seconds: float) -> None:
        total = self._totals[lane, on_gpu]
        total[0] += seconds
        total[1] += 1

    def rule_out(self, lane: Lane, on_gpu: bool) -> None:
        self.note(lane, on_gpu, math.inf)

    def seconds(self, lane: Lane, on_gpu: bool) -> float | None:
        total, count = self._totals[lane, on_gpu]
        return total / count if count else None

    def worthwhile(self, lane: Lane, options: Sequence[Placement], left: int) -> list[Placement]:
        """The placements worth using with `left` fits to go; all, until GPU and core are timed.

        A GPU's task takes a core too, so it must beat one. And neither kind gets a task that would
        end after the other kind could have done all that is left.
        """
        gpus = sum(option.slots for option in options if option.gpus)
        cores = sum(option.slots for option in options if not option.gpus)
        if not (gpus and cores):
            return list(options)
        gpu, core = self.seconds(lane, True), self.seconds(lane, False)
        if gpu is None or core is None:
            wanted = {True: gpu != math.inf, False: core != math.inf}
        else:
            batch = gpu * min(self.batch, left)
            wanted = {True: gpu < core and batch <= max(core, left * core / cores)}
            wanted[False] = not wanted[True] or core <= max(batch, left * gpu / gpus)
        return [option for option in options if wanted[bool(option.gpus)]]

    def is_overdue(self, lane: Lane, on_gpu: bool, fits: int, elapsed: float) -> bool:
        """Whether a task has been silent so long that the other kind should take it over."""
        other = self.seconds(lane, not on_gpu)
        size = fits if on_gpu else self.batch
        return other is not None and elapsed > max(_LEAST_SECONDS, _PATIENCE * size * other)

"""Choosing the next task: which fits, how many of them, and where."""

import math
import time
from collections import Counter
from collections.abc import Iterator

from harness.scheduling.footprints import Footprints
from harness.scheduling.placement import Placement
from harness.scheduling.plan import Job, Lane, Plan, task_seconds
from harness.scheduling.pool import Pool
from harness.scheduling.speeds import Speeds
from harness.scheduling.workload import Workload

_AMPLE_MEMORY = 4 << 30
_TRIAL_SECONDS = 30.0


class Dispatch:
    """Chooses each job and its placement, and counts it as running from `take` until `release`."""

    def __init__(self, plan: Plan, workload: Workload, pool: Pool) -> None:
        self.plan, self.workload, self.pool = plan, workload, pool
        self.footprints, self.speeds = Footprints(workload.sizes), Speeds(workload.gpu_batch)
        self._load: Counter[Placement] = Counter()
        self._trials: dict[tuple[str, ...], tuple[Job, float]] = {}

    def placements(self, lane: Lane, attempt: int = 1) -> list[Placement]:
        """Where the lane's tasks can run. Once memory limits one task, all must reserve theirs."""
        counted = any(placement.scarce for placement in self._load)
        options = self.pool.placements(lane.needs, self.footprints.of(lane, attempt), counted)
        is_lone = lane.needs.only_in_batches and self.workload.gpu_batch == 1
        return [option for option in options if not option.gpus] if is_lone else options

    def _needs_memory_trial(self, lane: Lane) -> bool:
        """Whether memory is tight and the lane has a user's estimator, whose need is unknown."""
        tight = self.pool.memory < _AMPLE_MEMORY * self.pool.cores
        if not tight or self.footprints.is_known(lane):
            return False
        return any(self.workload.estimators[name].is_users for name in lane.backlogs)

    def _free_placement(self, lane: Lane, attempt: int) -> Placement | None:
        """A placement with room for one more of the lane's tasks, or None.

        An estimator on a memory trial has one task out, until that is measured or takes long.
        """
        trial = self._trials.get(lane.estimators)
        if trial and time.monotonic() < trial[1] and self._needs_memory_trial(lane):
            return None
        options = self.placements(lane, attempt)
        if lane.needs.gpu:
            options = self.speeds.worthwhile(lane, options, self.plan.left_for_gpus)
        taken = sum(placement.memory * count for placement, count in self._load.items())
        for option in options:
            untimed = option.gpus and self.speeds.seconds(lane, True) is None
            most = option.slots * (1 if untimed else self.pool.tasks_per_slot)
            if self._load[option] < most and self.pool.admits(option, taken):
                return option
        return None

    def _cpu_share(self, lane: Lane) -> float:
        """min(mean seconds for a fit / seconds on a core, 1), by which a core's task is shortened.

        The mean may come mostly from a GPU, and a core must then be given fewer fits.
        """
        if self.speeds.seconds(lane, True) is None:
            return 1.0
        return min(lane.cost / (self.speeds.seconds(lane, False) or math.inf), 1.0)

    @property
    def task_seconds(self) -> float:
        return task_seconds(self.pool.cores, self.plan.seconds_left)

    def take(self, seconds: float) -> Iterator[tuple[Job, Placement]]:
        """Jobs of about so many `seconds`, for as long as there is room for one."""
        while True:
            for lane, job in self.plan.candidates():
                if placement := self._free_placement(lane, job.attempt if job else 1):
                    break
            else:
                return
            if job:
                self.plan.requeued.remove(job)
            elif placement.gpus:
                job = self.plan.next_job(lane, self.workload.gpu_batch, 0.0)
            else:
                job = self.plan.next_job(lane, 1, seconds * self._cpu_share(lane))
            self._load[placement] += 1
            if self._needs_memory_trial(lane):
                deadline = time.monotonic() + _TRIAL_SECONDS
                self._trials.setdefault(lane.estimators, (job, deadline))
            yield job, placement

    def release(self, job: Job, placement: Placement) -> None:
        self._load -= Counter({placement: 1})
        if self._trials.get(key := job.lane.estimators, (None,))[0] is job:
            del self._trials[key]

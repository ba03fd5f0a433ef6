"""The fits still to do, and the order and the portions in which to do them. No Ray here."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from estimators import Needs

MAX_ATTEMPTS = 3
"""A fit whose worker dies is tried this often. An exception or a time-out would only recur."""
HOPELESS = 10
"""An estimator is stopped on a DGP after this many failures there with no success."""
TASK_SECONDS = 0.3
"""Quick fits are bundled into tasks of about this length."""


@dataclass
class Backlog:
    """The fits of one estimator to one DGP. `missing` has a flag for each replicate."""

    missing: np.ndarray
    guess: float
    succeeded: int = 0
    seconds: float = 0.0
    failed: int = 0
    left: int = field(init=False)
    """Missing fits that have no result yet, whether or not they have been handed out."""

    def __post_init__(self) -> None:
        self.left = int(self.missing.sum())

    @property
    def cost(self) -> float:
        return self.seconds / self.succeeded if self.succeeded else self.guess

    @property
    def stopped(self) -> bool:
        return not self.succeeded and self.failed >= HOPELESS


@dataclass(eq=False)
class Lane:
    """One DGP's fits by estimators that run together. `block` replicates are drawn at a time."""

    dgp: str
    backlogs: dict[str, Backlog]
    needs: Needs
    block: int
    cursor: int = 0

    def wanted(self, replicate: int) -> tuple[str, ...]:
        return tuple(k for k, c in self.backlogs.items() if c.missing[replicate] and not c.stopped)

    def advance(self) -> bool:
        """Move to the next replicate with something to do, if there is one."""
        size = len(next(iter(self.backlogs.values())).missing)
        while self.cursor < size and not self.wanted(self.cursor):
            self.cursor += 1
        return self.cursor < size

    @property
    def cost(self) -> float:
        return max(backlog.cost for backlog in self.backlogs.values())


@dataclass(eq=False)
class Job:
    """The fits that one task is to do.

    `work` maps a replicate to the estimators whose results are still to come.
    """

    lane: Lane
    work: dict[int, tuple[str, ...]]
    attempt: int = 1
    alone: bool = False
    """A fit that is run again after trouble; it shares neither its task nor its draw."""

    @property
    def fits(self) -> list[tuple[int, str]]:
        return [(replicate, name) for replicate, names in self.work.items() for name in names]


class Plan:
    def __init__(
        self,
        backlogs: Mapping[tuple[str, str], Backlog],
        needs: Mapping[str, Needs],
        blocks: Mapping[str, int],
    ) -> None:
        self.backlogs = backlogs
        lanes: dict[object, Lane] = {}
        for (dgp, name), backlog in backlogs.items():
            need = needs[name]
            group = (need.shares, need.r_packages, need.gpu) if need.shares else name
            lanes.setdefault((dgp, group), Lane(dgp, {}, need, blocks[dgp])).backlogs[name] = (
                backlog
            )
        self.lanes = list(lanes.values())
        self.again: deque[Job] = deque()

    def waiting(self) -> list[Lane]:
        """The lanes with work that has not been handed out."""
        self.lanes = [lane for lane in self.lanes if lane.advance()]
        return [*self.lanes, *(job.lane for job in self.again)]

    def take(self, has_room: Callable[[Needs], bool], batch: Callable[[Needs], int]) -> Job | None:
        """The next job that there is room for, or None.

        The longest fits first; an estimator's DGPs advance together, replicate by replicate.
        """
        for job in self.again:
            if has_room(job.lane.needs):
                self.again.remove(job)
                return job
        self.waiting()
        costs: dict[tuple[str, ...], float] = {}
        for lane in self.lanes:
            costs[tuple(lane.backlogs)] = max(lane.cost, costs.get(tuple(lane.backlogs), 0.0))
        for lane in sorted(
            self.lanes, key=lambda lane: (-costs[tuple(lane.backlogs)], lane.cursor)
        ):
            if has_room(lane.needs):
                return self._cut(lane, batch(lane.needs))
        return None

    def _cut(self, lane: Lane, batch: int) -> Job:
        timed = all(backlog.succeeded or backlog.stopped for backlog in lane.backlogs.values())
        size = max(batch, int(TASK_SECONDS / max(lane.cost, 1e-4)) if timed else 1)
        end, work = (lane.cursor // lane.block + 1) * lane.block, dict[int, tuple[str, ...]]()
        while len(work) < size and lane.advance() and lane.cursor < end:
            work[lane.cursor] = lane.wanted(lane.cursor)
            lane.cursor += 1
        return Job(lane, work)

    def block_of(self, job: Job) -> tuple[int, ...]:
        """The replicates to draw together with the job's: those of its block that any fit needs."""
        if job.alone:
            return tuple(job.work)
        start = next(iter(job.work)) // job.lane.block * job.lane.block
        backlogs = [backlog for (dgp, _), backlog in self.backlogs.items() if dgp == job.lane.dgp]
        needed = np.any(
            [backlog.missing[start : start + job.lane.block] for backlog in backlogs], axis=0
        )
        return tuple((start + np.flatnonzero(needed)).tolist())

    def record(self, job: Job, results: Iterable[tuple[int, str, bool, float | None]]) -> None:
        """Take (replicate, estimator, succeeded, seconds) off the job."""
        for replicate, name, succeeded, seconds in results:
            backlog = job.lane.backlogs[name]
            backlog.left -= 1
            backlog.succeeded += succeeded
            backlog.failed += not succeeded
            backlog.seconds += (seconds or 0.0) * succeeded
            job.work[replicate] = tuple(other for other in job.work[replicate] if other != name)
            if not job.work[replicate]:
                del job.work[replicate]

    def retry(self, job: Job, could_pass: bool) -> bool:
        """Queue a job that crashed or ran out of time again. False if its one fit has failed."""
        fits = job.fits
        if len(fits) == 1:
            if not could_pass or job.attempt == MAX_ATTEMPTS:
                return False
            self.again.append(Job(job.lane, job.work, job.attempt + 1, alone=True))
        else:
            # Any of its fits could be to blame.
            self.again += (Job(job.lane, {r: (name,)}, alone=True) for r, name in fits)
        return True

    @property
    def left(self) -> int:
        """The number of fits that have no result yet."""
        return sum(backlog.left for backlog in self.backlogs.values())

    @property
    def seconds_left(self) -> float:
        return sum(
            backlog.left * backlog.cost for backlog in self.backlogs.values() if not backlog.stopped
        )

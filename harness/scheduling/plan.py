"""The fits still to do, and the order and the portions in which to do them. No Ray here."""

import math
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from estimators import Needs

MAX_ATTEMPTS = 3
"""A fit whose worker dies is tried this often. An exception or a time-out would only recur."""
GIVE_UP_AFTER = 10
"""An estimator is stopped on a DGP after this many failures there with no success."""
TASK_SECONDS = 0.3
"""On a few cores, quick fits are bundled into tasks of about this length."""
BLOCK_SECONDS = 0.25
"""Drawing a block of several replicates takes no longer than this."""
LONGEST_TASK_SECONDS = 120.0
_TASKS_A_SECOND = 25
_DRIVER_SECONDS = 0.005
_MAX_TASK_REPLICATES, _RETRY_PIECES = 4096, 8


def task_seconds(cores: int, seconds_left: float) -> float:
    """The target length of a task. More cores get longer ones, so that the driver keeps up.

    With tasks of length t, finishing takes t for the last one, plus d * seconds_left / t of the
    driver's time, at d for a task. That is least at t = sqrt(d * seconds_left), so tasks shrink as
    the work runs out.
    """
    wanted = min(cores / _TASKS_A_SECOND, math.sqrt(_DRIVER_SECONDS * seconds_left))
    return min(max(wanted, TASK_SECONDS), LONGEST_TASK_SECONDS)


@dataclass
class Backlog:
    """The fits of one estimator to one DGP. `missing` has a flag for each replicate.

    `seconds` is the total time of those that succeeded, and `guess` a fit's time until one has.
    """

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
        """The expected seconds for one fit."""
        return self.seconds / self.succeeded if self.succeeded else self.guess

    @property
    def stopped(self) -> bool:
        return not self.succeeded and self.failed >= GIVE_UP_AFTER


@dataclass(eq=False)
class Lane:
    """One DGP's fits by estimators that run together. `block` replicates are drawn at a time."""

    dgp: str
    backlogs: dict[str, Backlog]
    needs: Needs
    block: int
    cursor: int = 0

    @property
    def estimators(self) -> tuple[str, ...]:
        return tuple(self.backlogs)

    def wanted(self, replicate: int) -> tuple[str, ...]:
        """The estimators that are still to be fitted to the replicate."""
        return tuple(k for k, c in self.backlogs.items() if c.missing[replicate] and not c.stopped)

    def advance(self) -> bool:
        """Move to the next replicate with something to do, if there is one."""
        size = len(next(iter(self.backlogs.values())).missing)
        while self.cursor < size and not self.wanted(self.cursor):
            self.cursor += 1
        return self.cursor < size

    def take(self, count: int, end: int) -> dict[int, tuple[str, ...]]:
        """Hand out the next `count` unfinished replicates before `end`, with their estimators."""
        active = {
            k: c.missing[self.cursor : end] for k, c in self.backlogs.items() if not c.stopped
        }
        offsets = np.flatnonzero(np.any(list(active.values()), axis=0))[:count]
        replicates = (self.cursor + offsets).tolist()
        self.cursor = replicates[-1] + 1
        if all(missing[offsets].all() for missing in active.values()):
            return dict.fromkeys(replicates, tuple(active))
        return {replicate: self.wanted(replicate) for replicate in replicates}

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
    """Fits that are run again after trouble, and share their draws with no others."""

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
            sharing = (need.shares, need.r_packages, need.gpu, need.memory_gb)
            key = (dgp, sharing if need.shares else name)
            lane = lanes.setdefault(key, Lane(dgp, {}, need, blocks[dgp]))
            lane.backlogs[name] = backlog
        self.lanes = list(lanes.values())
        self.requeued: deque[Job] = deque()

    def waiting(self) -> list[Lane]:
        """The lanes with work that has not been handed out."""
        self.lanes = [lane for lane in self.lanes if lane.advance()]
        return list(dict.fromkeys([*self.lanes, *(job.lane for job in self.requeued)]))

    def candidates(self) -> Iterator[tuple[Lane, Job | None]]:
        """What to run next, by priority: requeued jobs, and then lanes to take a new job from.

        The longest fits first; an estimator's DGPs advance together, replicate by replicate.
        """
        seen = set()
        for job in self.requeued:
            if (kind := (job.lane, job.attempt)) not in seen:
                seen.add(kind)
                yield job.lane, job
        self.lanes = [lane for lane in self.lanes if lane.advance()]
        costs: dict[tuple[str, ...], float] = {}
        for lane in self.lanes:
            costs[lane.estimators] = max(lane.cost, costs.get(lane.estimators, 0.0))
        for lane in sorted(self.lanes, key=lambda k: (-costs[k.estimators], k.cursor)):
            yield lane, None

    def next_job(self, lane: Lane, least: int, seconds: float) -> Job:
        """The lane's next replicates: the `least` number, or as many as take so many `seconds`.

        A long job may reach beyond its block, if drawing costs little beside fitting. Not one in
        R, since a DGP may load torch.
        """
        timed = all(backlog.succeeded or backlog.stopped for backlog in lane.backlogs.values())
        size = min(int(seconds / max(lane.cost, 1e-4)), _MAX_TASK_REPLICATES) if timed else 1
        cheap = lane.block > 1 and BLOCK_SECONDS / lane.block < 0.1 * lane.cost
        crosses_blocks = seconds > TASK_SECONDS and cheap and lane.needs.r_packages is None
        end = sys.maxsize if crosses_blocks else (lane.cursor // lane.block + 1) * lane.block
        return Job(lane, lane.take(max(least, size), end))

    def block_of(self, job: Job) -> tuple[int, ...]:
        """The replicates to draw together with the job's: those of its block that any fit needs.

        There are none for a job that reaches beyond its block, and draws its own.
        """
        start = next(iter(job.work)) // job.lane.block * job.lane.block
        if next(reversed(job.work)) >= start + job.lane.block:
            return ()
        if job.alone:
            return tuple(job.work)
        backlogs = [backlog for (dgp, _), backlog in self.backlogs.items() if dgp == job.lane.dgp]
        end = start + job.lane.block
        needed = np.any([backlog.missing[start:end] for backlog in backlogs], axis=0)
        return tuple((start + np.flatnonzero(needed)).tolist())

    def record(self, job: Job, results: Iterable[tuple[int, str, bool, float]]) -> None:
        """Take (replicate, estimator, succeeded, seconds) off the job."""
        for replicate, name, succeeded, seconds in results:
            backlog = job.lane.backlogs[name]
            backlog.left -= 1
            backlog.succeeded += succeeded
            backlog.failed += not succeeded
            backlog.seconds += seconds if succeeded else 0.0
            if len(names := job.work[replicate]) == 1:
                del job.work[replicate]
            else:
                job.work[replicate] = tuple(other for other in names if other != name)

    def retry(self, job: Job, transient: bool) -> bool:
        """Queue a job that crashed or ran out of time again. False if its one fit has failed."""
        fits = job.fits
        if len(fits) == 1:
            if not transient or job.attempt == MAX_ATTEMPTS:
                return False
            self.requeued.append(Job(job.lane, job.work, job.attempt + 1, alone=True))
        elif len(job.work) > 2 * _RETRY_PIECES:
            work, size = list(job.work.items()), math.ceil(len(job.work) / _RETRY_PIECES)
            pieces = (dict(work[k : k + size]) for k in range(0, len(work), size))
            self.requeued += (Job(job.lane, piece, alone=True) for piece in pieces)
        else:
            # Any of its fits could be to blame.
            self.requeued += (Job(job.lane, {r: (name,)}, alone=True) for r, name in fits)
        return True

    @property
    def left(self) -> int:
        """The number of fits that have no result yet."""
        return sum(backlog.left for backlog in self.backlogs.values())

    @property
    def left_for_gpus(self) -> int:
        """The number of fits left in waiting lanes that could use a GPU; at least 1."""
        lanes = (lane for lane in self.lanes if lane.needs.gpu)
        return max(sum(backlog.left for lane in lanes for backlog in lane.backlogs.values()), 1)

    @property
    def seconds_left(self) -> float:
        return sum(
            backlog.left * backlog.cost for backlog in self.backlogs.values() if not backlog.stopped
        )

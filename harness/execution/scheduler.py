"""Handing a plan's fits to a pool of workers, and seeing each to a result or a recorded failure."""

import math
import pickle
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from analysis.results import Status
from dgps import Dataset
from estimators import Needs
from harness.execution import tasks
from harness.execution.fitting import Outcome, Question
from harness.execution.interrupts import Interrupts
from harness.execution.placement import Placement
from harness.execution.plan import Job, Lane, Plan
from harness.execution.pool import Order, Pool
from harness.execution.progress import Progress
from harness.spec.components import Component
from harness.storage.writer import Writer

_WARM_UP_SECONDS = 600.0
_LAST_CALL_SECONDS = 1.0


@dataclass(frozen=True)
class Workload:
    """All that a plan's fits need. A source is a DGP or a user's data; each has its question."""

    sources: Mapping[str, Component | Dataset]
    questions: Mapping[str, Question]
    estimators: Mapping[str, Component]
    fingerprints: Mapping[tuple[str, str], str]
    seed: int
    timeout: float
    gpu_fraction: float
    gpu_batch: int = 1

    def assignment(self, lane: Lane) -> tasks.Assignment:
        return tasks.Assignment(
            self.questions[lane.dgp],
            {name: self.estimators[name] for name in lane.backlogs},
            {name: self.fingerprints[lane.dgp, name] for name in lane.backlogs},
            self.seed,
            self.timeout,
        )


@dataclass(eq=False)
class _Running:
    """A task has a `deadline` from its first message on."""

    job: Job
    placement: Placement
    deadline: float = math.inf


class Scheduler:
    """Runs one plan, with at most `most_tasks` tasks handed out at a time."""

    def __init__(
        self,
        plan: Plan,
        workload: Workload,
        pool: Pool,
        writer: Writer,
        progress: Progress,
        interrupts: Interrupts,
        most_tasks: int | None,
    ) -> None:
        self.plan, self.workload, self.pool, self.writer = plan, workload, pool, writer
        self.progress, self.interrupts = progress, interrupts
        self.most_tasks = most_tasks or math.inf
        self.running: dict[Any, _Running] = {}
        self.assignments = {lane: workload.assignment(lane) for lane in plan.waiting()}
        self.packed: dict[Lane, bytes] = {}
        self.sources = {
            name: pickle.dumps((source, workload.seed, workload.timeout), protocol=5)
            for name, source in workload.sources.items()
        }

    def run(self) -> list[str]:
        """Do the plan's fits. Returns a message for each estimator that no worker could run."""
        plan, pool = self.plan, self.pool
        try:
            while not self.interrupts.received:
                if pool.changed():
                    self._replan()
                self._submit()
                if not self.running:
                    self.writer.flush()
                    if not (plan.waiting() and pool.await_workers(plan.waiting())):
                        break
                self._collect(0.25)
                self._enforce_deadlines()
                self.writer.flush_if_due()
                self.progress.show(plan.seconds_left / max(1, pool.placement(Needs()).slots))
            # Fits that finished before an interrupt may still be in their workers' hands.
            end = time.monotonic() + _LAST_CALL_SECONDS
            while self.running and (self._collect(0.1) or time.monotonic() < end):
                pass
        finally:
            for task in self.running:
                pool.cancel(task)
        return [] if self.interrupts.received else pool.obstacles(plan.waiting())

    def _replan(self) -> None:
        """A task that has not started may be waiting for a node that has gone."""
        for task, item in [pair for pair in self.running.items() if pair[1].deadline == math.inf]:
            now = self.pool.placement(item.job.lane.needs)
            if not now.slots or replace(now, slots=item.placement.slots) != item.placement:
                self.plan.again.append(self._cancel(task))

    def _has_room(self, needs: Needs, load: Counter[Placement]) -> bool:
        where = self.pool.placement(needs)
        return load[where] < self.pool.tasks_per_slot * where.slots

    def _submit(self) -> None:
        pool = self.pool
        most = min(pool.tasks_per_slot * pool.placement(Needs()).slots, self.most_tasks)
        load = Counter(item.placement for item in self.running.values())
        while len(self.running) < most:
            job = self.plan.take(
                lambda needs: self._has_room(needs, load),
                lambda needs: self.workload.gpu_batch if pool.placement(needs).gpus else 1,
            )
            if job is None:
                return
            lane, placement = job.lane, pool.placement(job.lane.needs)
            if lane not in self.packed:
                self.packed[lane] = pickle.dumps(self.assignments[lane])
            block = (self.sources[lane.dgp], self.plan.block_of(job))
            order = Order(*block, self.packed[lane], list(job.work.items()), job.attempt)
            self.running[pool.start(order, placement)] = _Running(job, placement)
            load[placement] += 1

    def _collect(self, seconds: float) -> bool:
        """Handle the messages that are ready, waiting for one at most `seconds`."""
        found = list(self.pool.messages(list(self.running), seconds))
        for task, message in found:
            if message is None or task not in self.running:
                continue
            if not isinstance(message, Outcome):
                self._receive(task, message)
            # A signal to the whole process group ends workers too, through no fault of their fits.
            elif self.interrupts.received:
                self._cancel(task)
            else:
                self._retry_or_record(task, message)
        return bool(found)

    def _receive(self, task: Any, message: str | tasks.Rows) -> None:
        item = self.running[task]
        if not isinstance(message, str):
            self._store(item.job, message)
        allowed = self.workload.timeout * (len(item.job.work) if item.placement.gpus else 1)
        slack = _WARM_UP_SECONDS if message == tasks.WARMING else 2 * tasks.REPORT_EVERY
        item.deadline = time.monotonic() + allowed + slack
        if not item.job.work:
            del self.running[task]

    def _store(self, job: Job, rows: tasks.Rows) -> None:
        fits, results = self.assignments[job.lane].unpack(rows)
        columns = ("replicate", "estimator", "status", "seconds")
        replicates, names, statuses, seconds = (fits[column].to_pylist() for column in columns)
        good = [status == Status.OK for status in statuses]
        self.plan.record(job, zip(replicates, names, good, seconds, strict=True))
        self.writer.add(pa.Table.from_batches([fits]), pa.Table.from_batches([results]))
        self.progress.advance(fits, good.count(False))

    def _cancel(self, task: Any) -> Job:
        self.pool.cancel(task)
        return self.running.pop(task).job

    def _enforce_deadlines(self) -> None:
        now = time.monotonic()
        if any(item.deadline < now for item in self.running.values()):
            # A fit is not late if its result is only waiting to be read.
            while self._collect(0):
                pass
            for task in [task for task, item in self.running.items() if item.deadline < now]:
                self._retry_or_record(
                    task, self.assignments[self.running[task].job.lane].too_slow()
                )

    def _retry_or_record(self, task: Any, failure: Outcome) -> None:
        job = self._cancel(task)
        if not self.plan.retry(job, could_pass=failure.status is not Status.TIMEOUT):
            facts = {"attempts": job.attempt, "finished": tasks.now()}
            finished = [(*fit, failure, facts) for fit in job.fits]
            self._store(job, self.assignments[job.lane].pack(finished))

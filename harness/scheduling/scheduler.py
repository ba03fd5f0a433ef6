"""Handing a plan's fits to a pool of workers, and seeing each to a result or a recorded failure."""

import math
import pickle
import time
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import pyarrow as pa

from analysis.results import Status
from harness.console.interrupts import Interrupts
from harness.console.progress import Progress
from harness.questions.fitting import FitRecord
from harness.scheduling.dispatch import Dispatch
from harness.scheduling.placement import Placement
from harness.scheduling.plan import TASK_SECONDS, Job, Lane, Plan
from harness.scheduling.pool import Order, Pool
from harness.scheduling.workload import Workload
from harness.storage.inputs import ChangedInput
from harness.storage.parts import Written
from harness.storage.writer import Writer
from harness.workers import tasks

_OK = Status.OK.value
_WARM_UP_SECONDS = 600.0
_LAST_CALL_SECONDS = 1.0
_REVIEW_SECONDS = 0.5
MOST_AT_ONCE = 512
"""Tasks to hand out before messages are read again."""


@dataclass(eq=False)
class _Running:
    """A task has a `deadline` from its first message on. Its fits were last `heard` of then."""

    job: Job
    placement: Placement
    report_every: float
    deadline: float = math.inf
    heard: float = math.inf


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
        self.dispatch = Dispatch(plan, workload, pool)
        self.running: dict[Any, _Running] = {}
        self.assignments = {lane: workload.assignment(lane) for lane in plan.waiting()}
        self.packed: dict[Lane, bytes] = {}
        self.sources = {name: workload.packed_source(name) for name in workload.sources}
        self._reviewed, self._outgrown = -math.inf, False

    def run(self) -> list[str]:
        """Do the plan's fits. Returns a message for each estimator that no worker could run."""
        plan, pool = self.plan, self.pool
        try:
            while not self.interrupts.received:
                if pool.changed() or self._outgrown:
                    self._replan()
                more = not self.writer.is_behind and self._submit()
                if not self.running:
                    behind = self.writer.is_behind
                    self.writer.flush()
                    if not (plan.waiting() and (behind or self._await_workers())):
                        break
                self._collect(0 if more else 0.25)
                self.writer.flush_if_due()
                if time.monotonic() > self._reviewed + _REVIEW_SECONDS:
                    self._review()
            # Fits that finished before an interrupt may still be in their workers' hands.
            end = time.monotonic() + _LAST_CALL_SECONDS
            while self.running and (self._collect(0.1) or time.monotonic() < end):
                pass
        finally:
            pool.advertise([])
            for task in self.running:
                pool.cancel(task)
        return [] if self.interrupts.received else pool.obstacles(plan.waiting())

    def _await_workers(self) -> bool:
        lanes = self.plan.waiting()
        return any(map(self.dispatch.placements, lanes)) or self.pool.await_workers(lanes)

    def _replan(self) -> None:
        """A task that has not started may wait for a node that has gone, or need more memory."""
        self._outgrown, current = False, dict[tuple[Lane, int], list[Placement]]()
        for task, item in [pair for pair in self.running.items() if pair[1].deadline == math.inf]:
            if (key := (item.job.lane, item.job.attempt)) not in current:
                current[key] = self.dispatch.placements(*key)
            old = item.placement
            if not any(
                replace(now, memory=old.memory) == old
                and (now.memory <= old.memory or not now.scarce)
                for now in current[key]
            ):
                self.plan.again.append(self._cancel(task))

    def _submit(self) -> bool:
        """Returns whether there may be room for more."""
        pool, seconds = self.pool, self.dispatch.task_seconds
        room = int(min(pool.tasks_per_slot * pool.cores, self.most_tasks)) - len(self.running)
        report_every, count = tasks.REPORT_EVERY + 2 * (seconds - TASK_SECONDS), 0
        for job, placement in islice(self.dispatch.take(seconds), max(min(room, MOST_AT_ONCE), 0)):
            if (lane := job.lane) not in self.packed:
                self.packed[lane] = pickle.dumps(self.assignments[lane])
            block, work = (self.sources[lane.dgp], self.plan.block_of(job)), list(job.work.items())
            order = Order(lane.needs, *block, self.packed[lane], work, job.attempt, report_every)
            self.running[pool.start(order, placement)] = _Running(job, placement, report_every)
            count += 1
        return count == MOST_AT_ONCE

    def _collect(self, seconds: float) -> bool:
        """Handle the messages that are ready, waiting for one at most `seconds`."""
        found = list(self.pool.messages(list(self.running), seconds))
        for task, message in found:
            if message is None or task not in self.running:
                continue
            if message == tasks.MISPLACED:
                self.plan.again.append(self._cancel(task))
            elif not isinstance(message, FitRecord):
                self._receive(task, message)
            # A signal to the whole process group ends workers too, through no fault of their fits.
            elif self.interrupts.received:
                self._cancel(task)
            else:
                self._retry_or_record(task, message)
        return bool(found)

    def _receive(self, task: Any, message: str | tasks.Rows) -> None:
        item, now = self.running[task], time.monotonic()
        if not isinstance(message, str):
            self._store(item.job, message)
        allowed = self.workload.timeout * (len(item.job.work) if item.placement.gpus else 1)
        warming = message == tasks.WARMING
        item.deadline = now + allowed + (_WARM_UP_SECONDS if warming else 2 * item.report_every)
        item.heard = math.inf if warming else now + item.report_every
        if not item.job.work:
            self._release(task)

    def _store(self, job: Job, rows: tasks.Rows) -> None:
        lane, footprints = job.lane, self.dispatch.footprints
        fits, results = self.assignments[lane].unpack(rows)
        replicates, names, statuses, seconds, devices, inputs = (
            fits[column].to_numpy(zero_copy_only=False).tolist()
            for column in ("replicate", "estimator", "status", "seconds", "device", "inputs")
        )
        if not set(inputs) <= {None, "[]"}:
            self.workload.inputs.add(pa.Table.from_batches([fits]))
            if conflicts := self.workload.inputs.conflicts():
                raise ChangedInput(conflicts[0])
        good = [status == _OK for status in statuses]
        self.plan.record(job, zip(replicates, names, good, seconds, strict=True))
        if lane.needs.gpu:
            for device, success, taken in zip(devices, good, seconds, strict=True):
                if success:
                    self.dispatch.speeds.note(lane, device != "cpu", taken)
        if rows.peak_memory:
            before = footprints.of(lane)
            footprints.note(lane, rows.peak_memory)
            self._outgrown |= footprints.of(lane) > before
        if isinstance(results, Written):
            self.writer.adopt(results)
        else:
            self.writer.add(pa.Table.from_batches([fits]), pa.Table.from_batches([results]))
        self.progress.advance(fits, good.count(False))

    def _release(self, task: Any) -> Job:
        item = self.running.pop(task)
        self.dispatch.release(item.job, item.placement)
        return item.job

    def _cancel(self, task: Any) -> Job:
        self.pool.cancel(task)
        return self._release(task)

    def _review(self) -> None:
        """What is too slow to do for every message: deadlines, demand and the time left."""
        self._reviewed = now = time.monotonic()
        self.pool.advertise(self.plan.waiting())
        self.progress.show(self.plan.seconds_left / max(1, self.pool.cores))
        if any(self._is_late(item, now) for item in self.running.values()):
            # A fit is not late if its result is only waiting to be read.
            for _ in range(4):
                self._collect(0)
            for task in [task for task, item in self.running.items() if self._is_late(item, now)]:
                item = self.running[task]
                if self._may_move(item) and not (item.placement.gpus and item.deadline < now):
                    self.dispatch.speeds.rule_out(item.job.lane, bool(item.placement.gpus))
                    self.plan.again.append(self._cancel(task))
                else:
                    self._retry_or_record(task, self.assignments[item.job.lane].too_slow())

    def _is_late(self, item: _Running, now: float) -> bool:
        if item.deadline < now or not item.job.lane.needs.gpu:
            return item.deadline < now
        job, on_gpu = item.job, bool(item.placement.gpus)
        overdue = self.dispatch.speeds.is_overdue(job.lane, on_gpu, len(job.work), now - item.heard)
        return overdue and self._may_move(item)

    def _may_move(self, item: _Running) -> bool:
        """Whether a core's task could go to a GPU instead, or a GPU's to a core."""
        lane, other = item.job.lane, not item.placement.gpus
        offered = any(bool(option.gpus) == other for option in self.dispatch.placements(lane))
        return offered and self.dispatch.speeds.seconds(lane, other) != math.inf

    def _retry_or_record(self, task: Any, failure: FitRecord) -> None:
        job = self._cancel(task)
        if not self.plan.retry(job, could_pass=failure.status is not Status.TIMEOUT):
            facts = {"attempts": job.attempt, "finished": tasks.now()}
            finished = [(*fit, failure, facts) for fit in job.fits]
            self._store(job, self.assignments[job.lane].pack(finished))

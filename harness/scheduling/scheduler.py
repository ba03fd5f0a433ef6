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
MAX_SUBMISSIONS = 512
"""Tasks to hand out before messages are read again."""


@dataclass(eq=False)
class _Running:
    """A task that was handed out.

    It has a `deadline` from its first message on. Its silence is timed from `report_due`.
    """

    job: Job
    placement: Placement
    report_every: float
    deadline: float = math.inf
    report_due: float = math.inf


class Scheduler:
    """Runs one plan, with at most `max_tasks` tasks handed out at a time."""

    def __init__(
        self,
        plan: Plan,
        workload: Workload,
        pool: Pool,
        writer: Writer,
        progress: Progress,
        interrupts: Interrupts,
        max_tasks: int | None,
    ) -> None:
        self.plan, self.workload, self.pool, self.writer = plan, workload, pool, writer
        self.progress, self.interrupts = progress, interrupts
        self.max_tasks = max_tasks or math.inf
        self.dispatch = Dispatch(plan, workload, pool)
        self.running: dict[Any, _Running] = {}
        self.assignments = {lane: workload.assignment(lane) for lane in plan.waiting()}
        self.packed: dict[Lane, bytes] = {}
        self.sources = {name: workload.packed_source(name) for name in workload.sources}
        self._reviewed, self._memory_grew = -math.inf, False

    def run(self) -> list[str]:
        """Do the plan's fits. Returns a message for each estimator that no worker could run."""
        plan, pool = self.plan, self.pool
        try:
            while not self.interrupts.received:
                if pool.changed() or self._memory_grew:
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
        """Requeue tasks that have not started, if their node has gone or they need more memory."""
        self._memory_grew = False
        current: dict[tuple[Lane, int], list[Placement]] = {}
        for task, state in [pair for pair in self.running.items() if pair[1].deadline == math.inf]:
            if (key := (state.job.lane, state.job.attempt)) not in current:
                current[key] = self.dispatch.placements(*key)
            old = state.placement
            if not any(
                replace(now, memory=old.memory) == old
                and (now.memory <= old.memory or not now.scarce)
                for now in current[key]
            ):
                self.plan.requeued.append(self._cancel(task))

    def _submit(self) -> bool:
        """Hand out tasks while there is room. Returns whether there may be room for more."""
        pool, seconds = self.pool, self.dispatch.task_seconds
        room = int(min(pool.tasks_per_slot * pool.cores, self.max_tasks)) - len(self.running)
        report_every, count = tasks.REPORT_EVERY + 2 * (seconds - TASK_SECONDS), 0
        limit = max(min(room, MAX_SUBMISSIONS), 0)
        for job, placement in islice(self.dispatch.take(seconds), limit):
            if (lane := job.lane) not in self.packed:
                self.packed[lane] = pickle.dumps(self.assignments[lane])
            source, block = self.sources[lane.dgp], self.plan.block_of(job)
            work = list(job.work.items())
            order = Order(
                lane.needs, source, block, self.packed[lane], work, job.attempt, report_every
            )
            self.running[pool.start(order, placement)] = _Running(job, placement, report_every)
            count += 1
        return count == MAX_SUBMISSIONS

    def _collect(self, seconds: float) -> bool:
        """Handle the messages that are ready, waiting for one at most `seconds`."""
        messages = list(self.pool.messages(list(self.running), seconds))
        for task, message in messages:
            if message is None or task not in self.running:
                continue
            if message == tasks.MISPLACED:
                self.plan.requeued.append(self._cancel(task))
            elif not isinstance(message, FitRecord):
                self._receive(task, message)
            # A signal to the whole process group ends workers too, through no fault of their fits.
            elif self.interrupts.received:
                self._cancel(task)
            else:
                self._retry_or_record(task, message)
        return bool(messages)

    def _receive(self, task: Any, message: str | tasks.Rows) -> None:
        state, now = self.running[task], time.monotonic()
        if not isinstance(message, str):
            self._store(state.job, message)
        allowed = self.workload.timeout * (len(state.job.work) if state.placement.gpus else 1)
        warming = message == tasks.WARMING
        state.deadline = now + allowed + (_WARM_UP_SECONDS if warming else 2 * state.report_every)
        state.report_due = math.inf if warming else now + state.report_every
        if not state.job.work:
            self.pool.finished(task)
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
        succeeded = [status == _OK for status in statuses]
        self.plan.record(job, zip(replicates, names, succeeded, seconds, strict=True))
        if lane.needs.gpu:
            for device, success, taken in zip(devices, succeeded, seconds, strict=True):
                if success:
                    self.dispatch.speeds.note(lane, device != "cpu", taken)
        if rows.peak_memory:
            before = footprints.of(lane)
            footprints.note(lane, rows.peak_memory)
            self._memory_grew |= footprints.of(lane) > before
        if isinstance(results, Written):
            self.writer.adopt(results)
        else:
            self.writer.add(pa.Table.from_batches([fits]), pa.Table.from_batches([results]))
        self.progress.advance(fits, succeeded.count(False))

    def _release(self, task: Any) -> Job:
        state = self.running.pop(task)
        self.dispatch.release(state.job, state.placement)
        return state.job

    def _cancel(self, task: Any) -> Job:
        self.pool.cancel(task)
        return self._release(task)

    def _review(self) -> None:
        """Update the demand and the time left, and enforce deadlines. Too slow to do often."""
        self._reviewed = now = time.monotonic()
        self.pool.advertise(self.plan.waiting())
        self.progress.show(self.plan.seconds_left / max(1, self.pool.cores))
        if any(self._is_late(state, now) for state in self.running.values()):
            # A fit is not late if its result is only waiting to be read.
            for _ in range(4):
                self._collect(0)
            for task in [task for task, state in self.running.items() if self._is_late(state, now)]:
                state = self.running[task]
                if self._may_move(state) and not (state.placement.gpus and state.deadline < now):
                    self.dispatch.speeds.rule_out(state.job.lane, bool(state.placement.gpus))
                    self.plan.requeued.append(self._cancel(task))
                else:
                    self._retry_or_record(task, self.assignments[state.job.lane].too_slow())

    def _is_late(self, state: _Running, now: float) -> bool:
        if state.deadline < now or not state.job.lane.needs.gpu:
            return state.deadline < now
        job, on_gpu = state.job, bool(state.placement.gpus)
        silence = now - state.report_due
        overdue = self.dispatch.speeds.is_overdue(job.lane, on_gpu, len(job.work), silence)
        return overdue and self._may_move(state)

    def _may_move(self, state: _Running) -> bool:
        """Whether a core's task could go to a GPU instead, or a GPU's to a core."""
        lane, other = state.job.lane, not state.placement.gpus
        offered = any(bool(option.gpus) == other for option in self.dispatch.placements(lane))
        return offered and self.dispatch.speeds.seconds(lane, other) != math.inf

    def _retry_or_record(self, task: Any, failure: FitRecord) -> None:
        job = self._cancel(task)
        if not self.plan.retry(job, transient=failure.status is not Status.TIMEOUT):
            facts = {"attempts": job.attempt, "finished": tasks.now()}
            finished = [(*fit, failure, facts) for fit in job.fits]
            self._store(job, self.assignments[job.lane].pack(finished))

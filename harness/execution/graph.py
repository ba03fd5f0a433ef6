"""The task graph on Ray: draws feed fits, and fits stream their rows to the driver."""

import math
import pickle
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import ray

from analysis.results import ERRORS, FITS, Status
from cluster.calls import remote
from cluster.nodes import Nodes
from estimators import Needs
from harness.execution import tasks
from harness.execution.fitting import Outcome, truncate_message
from harness.execution.interrupts import Interrupts
from harness.execution.placement import Placement, obstacle, place
from harness.execution.plan import Job, Lane, Plan
from harness.execution.progress import Progress
from harness.spec.study import StudyFile
from harness.storage.store import Writer

_TASKS_PER_SLOT = 2
_KEPT_BLOCKS = 64
_R_WORKER_TASKS = 100
_WARM_UP_SECONDS = 600.0
_LAST_CALL_SECONDS = 1.0


@dataclass(eq=False)
class _Running:
    """`awaited` is the task's stream, or a message of it that is on its way."""

    job: Job
    placement: Placement
    block: tuple[str, tuple[int, ...]]
    stream: Any
    awaited: Any
    deadline: float | None = None


class Graph:
    def __init__(
        self,
        file: StudyFile,
        assignments: Callable[[Lane], tasks.Assignment],
        nodes: Nodes,
        writer: Writer,
        interrupts: Interrupts,
        patience: float,
        most_tasks: int | None,
    ) -> None:
        self.file, self.assignments, self.nodes = file, assignments, nodes
        self.writer, self.interrupts, self.patience = writer, interrupts, patience
        self.most_tasks = most_tasks or math.inf
        self._placements: dict[Needs, Placement] = {}
        self._tasks: dict[tuple[Placement, bool], Any] = {}

    def run(self, plan: Plan, progress: Progress) -> list[str]:
        """Do the plan's fits. Returns a message for each estimator that no node could run."""
        self.plan, self.progress = plan, progress
        self.running: list[_Running] = []
        self.blocks: OrderedDict[tuple[str, tuple[int, ...]], Any] = OrderedDict()
        self.packed: dict[Lane, bytes] = {}
        try:
            while not self.interrupts.received:
                if self.nodes.refresh():
                    self._replan()
                self._submit()
                if not self.running and not (plan.waiting() and self._await_nodes()):
                    break
                self._collect(0.25)
                self._enforce_deadlines()
                self.writer.flush_if_due()
                progress.show(plan.seconds_left / max(1, self._placement(Needs()).slots))
            # Fits that finished before an interrupt may still be in their workers' hands.
            end = time.monotonic() + _LAST_CALL_SECONDS
            while self.running and (self._collect(0.1) or time.monotonic() < end):
                pass
        finally:
            for item in self.running:
                ray.cancel(item.stream, force=True)
        return [] if self.interrupts.received else self._stranded()

    def _placement(self, needs: Needs) -> Placement:
        if needs not in self._placements:
            self._placements[needs] = place(self.nodes, needs, self.file.gpu_fraction)
        return self._placements[needs]

    def _replan(self) -> None:
        """A task that has not started may be waiting for a node that has gone."""
        self._placements.clear()
        for item in [item for item in self.running if item.deadline is None]:
            now = self._placement(item.job.lane.needs)
            if not now.slots or replace(now, slots=item.placement.slots) != item.placement:
                self._drop(item)
                self.plan.again.append(item.job)

    def _task(self, placement: Placement, streaming: bool) -> Any:
        if (placement, streaming) not in self._tasks:
            function = remote(streaming, _R_WORKER_TASKS if placement.in_r else 0)
            self._tasks[placement, streaming] = function.options(**placement.options())
        return self._tasks[placement, streaming]

    def _submit(self) -> None:
        anywhere = self._placement(Needs())
        while len(self.running) < min(_TASKS_PER_SLOT * anywhere.slots, self.most_tasks):
            load = Counter(item.placement for item in self.running)
            job = self.plan.take(
                lambda needs, load=load: (  # type: ignore[misc]
                    load[where := self._placement(needs)] < _TASKS_PER_SLOT * where.slots
                ),
                lambda needs: self.file.gpu_batch if self._placement(needs).gpus else 1,
            )
            if job is None:
                return
            if job.lane not in self.packed:
                self.packed[job.lane] = pickle.dumps(self.assignments(job.lane))
            packed, key = self.packed[job.lane], (job.lane.dgp, self.plan.block_of(job))
            if key not in self.blocks:
                draw = self._task(anywhere, streaming=False)
                self.blocks[key] = draw.remote(
                    "harness.execution.tasks:simulate_block", packed, key[1]
                )
            self.blocks.move_to_end(key)
            placement = self._placement(job.lane.needs)
            stream = self._task(placement, streaming=True).remote(
                "harness.execution.tasks:fit_block",
                packed,
                list(job.work.items()),
                job.attempt,
                self.blocks[key],
            )
            self.running.append(_Running(job, placement, key, stream, stream))
            if len(self.blocks) > _KEPT_BLOCKS:
                self.blocks.popitem(last=False)

    def _collect(self, seconds: float) -> bool:
        """Handle the messages that are ready, waiting for one at most `seconds`."""
        by_awaited = {item.awaited: item for item in self.running}
        if not by_awaited or not ray.wait(list(by_awaited), timeout=seconds)[0]:
            return False
        for awaited in ray.wait(list(by_awaited), num_returns=len(by_awaited), timeout=0)[0]:
            item = by_awaited[awaited]
            try:
                if item.awaited is item.stream:
                    item.awaited = next(item.stream)
                else:
                    item.awaited = item.stream
                    self._receive(item, ray.get(awaited))
            except (StopIteration, ray.exceptions.RayError) as error:
                self._crashed(item, error)
        return True

    def _receive(self, item: _Running, message: Any) -> None:
        job = item.job
        if not isinstance(message, str):
            self._store(job, *tasks.unpack(message))
        allowed = self.file.timeout * (len(job.work) if item.placement.gpus else 1)
        slack = _WARM_UP_SECONDS if message == tasks.WARMING else 2 * tasks.REPORT_EVERY
        item.deadline = time.monotonic() + allowed + slack
        if not job.work:
            self.running.remove(item)

    def _store(self, job: Job, fits: pa.RecordBatch, errors: pa.RecordBatch) -> None:
        columns = ("replicate", "estimator", "status", "seconds")
        replicates, names, statuses, seconds = (fits[column].to_pylist() for column in columns)
        good = [status == Status.OK for status in statuses]
        self.plan.record(job, zip(replicates, names, good, seconds, strict=True))
        self.writer.add(fits, errors)
        self.progress.advance(len(good), good.count(False))

    def _drop(self, item: _Running) -> None:
        ray.cancel(item.stream, force=True)
        self.running.remove(item)

    def _crashed(self, item: _Running, error: BaseException) -> None:
        self._drop(item)
        self.blocks.pop(item.block, None)
        # A signal to the whole process group ends workers too, through no fault of their fits.
        if not self.interrupts.received and not self.plan.retry(item.job, could_pass=True):
            self._give_up(
                item.job,
                Outcome(Status.FAILED, error=_cause(error), traceback=truncate_message(str(error))),
            )

    def _enforce_deadlines(self) -> None:
        late = [i for i in self.running if i.deadline is not None and time.monotonic() > i.deadline]
        for item in late:
            if not ray.wait([item.awaited], timeout=0)[0]:
                self._drop(item)
                if not self.plan.retry(item.job, could_pass=False):
                    self._give_up(item.job, self.assignments(item.job.lane).too_slow())

    def _give_up(self, job: Job, outcome: Outcome) -> None:
        facts: dict[str, Any] = {"attempts": job.attempt, "finished": int(time.time() * 1e6)}
        rows = [self.assignments(job.lane).row(*fit, outcome, **facts) for fit in job.fits]
        nothing = pa.RecordBatch.from_pylist([], schema=ERRORS)
        self._store(job, pa.RecordBatch.from_pylist(rows, schema=FITS), nothing)

    def _await_nodes(self) -> bool:
        """Only work that no node can run is left. Whether a node that can has come in time."""
        self.writer.flush()
        if self.patience:
            self.progress.say(*self._stranded(), f"Waiting up to {self.patience:g} s for a node.")
        # Tasks that ask for what is missing are what makes an autoscaler add a node.
        kinds = {lane.needs.r_packages is not None for lane in self.plan.waiting()}
        demands: list[Mapping[str, float]] = [{"R": 0.001} if in_r else {} for in_r in kinds]
        signals = [
            remote().options(num_cpus=1, resources=demand).remote("builtins:bool")
            for demand in (demands if self.patience else [])
        ]
        end = time.monotonic() + self.patience
        try:
            while (
                not self.interrupts.received and time.monotonic() < end + 150 * self.nodes.probing
            ):
                time.sleep(0.25)
                if self.nodes.refresh():
                    self._replan()
                    if any(self._placement(lane.needs).slots for lane in self.plan.waiting()):
                        return True
            return False
        finally:
            for signal in signals:
                ray.cancel(signal)

    def _stranded(self) -> list[str]:
        messages = []
        for lane in self.plan.waiting():
            reasons = [f"{n.name}: {obstacle(n, lane.needs)}" for n in self.nodes.alive.values()]
            messages.append(
                f"No node can run {', '.join(lane.backlogs)}. " + "; ".join(reasons[:5])
            )
        return list(dict.fromkeys(messages))


def _cause(error: BaseException) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "the worker ran out of memory"
    if isinstance(error, ray.exceptions.WorkerCrashedError):
        return "the worker crashed, or was killed (perhaps for lack of memory)"
    lines = str(error).strip().splitlines() or [""]
    line = lines[-1] if isinstance(error, ray.exceptions.RayTaskError) else lines[0]
    return truncate_message(f"the worker failed ({type(error).__name__}): {line}")

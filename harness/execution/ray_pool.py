"""Workers on Ray: a task that loads a block of datasets feeds the tasks that fit them."""

import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import ray

from analysis.results import Status
from cluster.calls import remote
from cluster.nodes import Nodes
from estimators import Needs
from harness.execution.fitting import Outcome, truncate_message
from harness.execution.interrupts import Interrupts
from harness.execution.placement import Placement, obstacle, place
from harness.execution.plan import Lane
from harness.execution.pool import Message, Order, Pool
from harness.execution.tasks import Rows, fit_block

_KEPT_BLOCKS = 64
_LARGE = 100_000
_R_WORKER_TASKS = 100


@dataclass(eq=False)
class _Task:
    """A running Ray task.

    `awaited` is the task's stream, or a message of it that is on its way.
    """

    block: tuple[bytes, tuple[int, ...]]
    stream: Any
    awaited: Any


class RayPool(Pool):
    """The workers of a Ray cluster. It waits `patience` seconds for a missing kind of node."""

    tasks_per_slot = 2

    def __init__(
        self,
        nodes: Nodes,
        gpu_fraction: float,
        patience: float,
        interrupts: Interrupts,
        say: Callable[..., None],
    ) -> None:
        self.nodes, self.gpu_fraction, self.patience = nodes, gpu_fraction, patience
        self.interrupts, self.say = interrupts, say
        self._placements: dict[Needs, Placement] = {}
        self._functions: dict[tuple[Placement, bool], Any] = {}
        self._stored: dict[bytes, Any] = {}
        self._blocks: OrderedDict[tuple[bytes, tuple[int, ...]], Any] = OrderedDict()

    def placement(self, needs: Needs) -> Placement:
        if needs not in self._placements:
            self._placements[needs] = place(self.nodes, needs, self.gpu_fraction)
        return self._placements[needs]

    def changed(self) -> bool:
        if found := self.nodes.refresh():
            self._placements.clear()
        return found

    def _function(self, placement: Placement, streaming: bool) -> Any:
        if (placement, streaming) not in self._functions:
            function = remote(streaming, _R_WORKER_TASKS if placement.in_r else 0)
            self._functions[placement, streaming] = function.options(**placement.options())
        return self._functions[placement, streaming]

    def _once(self, content: bytes) -> Any:
        """A plug-in's files go to a node once, and not with every task."""
        if len(content) > _LARGE and content not in self._stored:
            self._stored[content] = ray.put(content)
        return self._stored.get(content, content)

    def start(self, order: Order, placement: Placement) -> Any:
        if (key := (order.source, order.replicates)) not in self._blocks:
            load = self._function(self.placement(Needs()), streaming=False)
            self._blocks[key] = load.remote(
                "harness.execution.tasks:load_block", self._once(order.source), order.replicates
            )
        self._blocks.move_to_end(key)
        arguments = (self._once(order.assignment), order.work, order.attempt, self._blocks[key])
        stream = self._function(placement, streaming=True).remote(
            f"{__name__}:fit_here", *arguments
        )
        if len(self._blocks) > _KEPT_BLOCKS:
            self._blocks.popitem(last=False)
        return _Task(key, stream, stream)

    def messages(self, tasks: Sequence[Any], seconds: float) -> Iterator[tuple[Any, Message]]:
        by_awaited = {task.awaited: task for task in tasks}
        if not by_awaited or not ray.wait(list(by_awaited), timeout=seconds)[0]:
            return
        for awaited in ray.wait(list(by_awaited), num_returns=len(by_awaited), timeout=0)[0]:
            task = by_awaited[awaited]
            message: Message = None
            try:
                if task.awaited is task.stream:
                    task.awaited = next(task.stream)
                else:
                    task.awaited, message = task.stream, ray.get(awaited)
            except (StopIteration, ray.exceptions.RayError) as error:
                self._blocks.pop(task.block, None)
                cause, details = _cause(error), truncate_message(str(error))
                message = Outcome(Status.FAILED, error=cause, traceback=details)
            yield task, message

    def cancel(self, task: Any) -> None:
        ray.cancel(task.stream, force=True)

    def await_workers(self, lanes: Sequence[Lane]) -> bool:
        if self.patience:
            self.say(*self.obstacles(lanes), f"Waiting up to {self.patience:g} s for a node.")
        # Tasks that ask for what is missing are what makes an autoscaler add a node.
        kinds = {lane.needs.r_packages is not None for lane in lanes if self.patience}
        signals = [
            remote()
            .options(num_cpus=1, resources={"R": 0.001} if in_r else {})
            .remote("builtins:bool")
            for in_r in kinds
        ]
        end = time.monotonic() + self.patience
        try:
            while (
                not self.interrupts.received and time.monotonic() < end + 150 * self.nodes.probing
            ):
                time.sleep(0.25)
                if self.changed() and any(self.placement(lane.needs).slots for lane in lanes):
                    return True
            return False
        finally:
            for signal in signals:
                ray.cancel(signal)

    def obstacles(self, lanes: Sequence[Lane]) -> list[str]:
        messages = []
        for lane in lanes:
            reasons = [f"{n.name}: {obstacle(n, lane.needs)}" for n in self.nodes.alive.values()]
            messages.append(
                f"No node can run {', '.join(lane.backlogs)}. " + "; ".join(reasons[:5])
            )
        return list(dict.fromkeys(messages))


def fit_here(*arguments: Any) -> Iterator[str | Rows]:
    """`fit_block` in a Ray worker. On a GPU that torch cannot use, a batch runs on the CPU."""
    device = "cpu"
    if ray.get_gpu_ids():
        import torch

        device = "cuda" if torch.cuda.is_available() else "cpu:0"
    packed, work, attempt, block = arguments
    return fit_block(packed, work, attempt, block, device, ray.util.get_node_ip_address())


def _cause(error: BaseException) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "the worker ran out of memory"
    if isinstance(error, ray.exceptions.WorkerCrashedError):
        return "the worker crashed, or was killed (perhaps for lack of memory)"
    lines = str(error).strip().splitlines() or [""]
    line = lines[-1] if isinstance(error, ray.exceptions.RayTaskError) else lines[0]
    return truncate_message(f"the worker failed ({type(error).__name__}): {line}")

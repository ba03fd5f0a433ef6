"""Workers on Ray: a task that loads a block of datasets feeds the tasks that fit them."""

import pickle
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import ray

from analysis.results import Status
from cluster import autoscaler
from cluster.calls import remote
from cluster.nodes import Nodes
from estimators import Needs
from harness.console.interrupts import Interrupts
from harness.questions.fitting import FitRecord, truncate_message
from harness.scheduling.placement import R_RESOURCE, Placement, place
from harness.scheduling.plan import Lane
from harness.scheduling.pool import Message, Order, Pool
from harness.workers.probing import by_reason, code_digest, obstacle, unusable
from harness.workers.tasks import MISPLACED, NoGpu, fit_block, load_block

_KEPT_BLOCKS, _MOST_LOADING = 64, 8
_MAX_INLINE_BYTES = 100_000
_R_WORKER_TASKS = 100


@dataclass(eq=False)
class _Task:
    """A running Ray task.

    `awaited` is the task's stream, or a message of it that is on its way. Its first message is its
    `node`, and no other is read until that node is `trusted` to run it.
    """

    block: tuple[bytes, tuple[int, ...]]
    needs: Needs
    stream: Any
    awaited: Any
    node: str | None = None
    trusted: bool = False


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
        self._placements: dict[tuple[Needs, int, bool], list[Placement]] = {}
        self._functions: dict[tuple[Placement, bool], Any] = {}
        self._stored: dict[bytes, Any] = {}
        self._blocks: OrderedDict[tuple[bytes, tuple[int, ...]], Any] = OrderedDict()
        self._requests: dict[bool, Any] = {}
        self._idle_gpus: dict[str, str] = {}
        self._loading: list[Any] = []
        self._stale = False
        self._count_resources()

    def _count_resources(self) -> None:
        usable = [k for k in self.nodes.alive.values() if k.cpus >= 1 and not unusable(k)]
        self.cores, self.memory = sum(int(k.cpus) for k in usable), sum(k.memory for k in usable)
        self._placements.clear()

    def placements(self, needs: Needs, memory: int = 0, counted: bool = False) -> list[Placement]:
        if (key := (needs, memory, counted)) not in self._placements:
            nodes = list(self.nodes.alive.values())
            self._placements[key] = place(
                nodes, needs, self.gpu_fraction, memory, counted, self._idle_gpus
            )
        return self._placements[key]

    def changed(self) -> bool:
        changed = self.nodes.refresh() or self._stale
        self._stale = False
        if changed:
            self._count_resources()
        return changed

    def _function(self, placement: Placement, streaming: bool) -> Any:
        if (placement, streaming) not in self._functions:
            function = remote(streaming, _R_WORKER_TASKS if placement.in_r else 0)
            options = placement.options()
            if self.nodes.known and not (placement.in_r or placement.gpus):
                # A private Ray's own workers have this environment, and are starting already.
                del options["runtime_env"]
            self._functions[placement, streaming] = function.options(**options)
        return self._functions[placement, streaming]

    def _by_reference(self, content: bytes) -> Any:
        """Put large content in Ray's store, so a plug-in's files go to each node only once."""
        if len(content) > _MAX_INLINE_BYTES and content not in self._stored:
            self._stored[content] = ray.put(content)
        return self._stored.get(content, content)

    def _block(self, source: bytes, replicates: tuple[int, ...]) -> Any:
        if not replicates:
            return self._by_reference(source)
        if (key := (source, replicates)) not in self._blocks:
            load = self._function(self.placements(Needs())[0], streaming=False)
            code = None if self.nodes.known else code_digest()
            self._blocks[key] = load.remote(
                f"{__name__}:load_here", code, self._by_reference(source), replicates
            )
            if self.nodes.known and not self._loading:
                # The other workers load lagbench meanwhile, and not after this block is drawn.
                others = range(min(self.cores, _MOST_LOADING) - 1)
                self._loading = [load.remote(f"{__name__}:_nothing") for _ in others]
            if len(self._blocks) > _KEPT_BLOCKS:
                self._blocks.popitem(last=False)
        self._blocks.move_to_end(key)
        return self._blocks[key]

    def start(self, order: Order, placement: Placement) -> Any:
        block = self._block(order.source, order.replicates)
        packed = self._by_reference(order.assignment)
        # Ray's own serialiser takes microseconds for each tuple.
        work = pickle.dumps(order.work)
        stream = self._function(placement, streaming=True).remote(
            f"{__name__}:fit_here", packed, work, order.attempt, block, order.report_every
        )
        return _Task((order.source, order.replicates), order.needs, stream, stream)

    def messages(self, tasks: Sequence[Any], seconds: float) -> Iterator[tuple[Any, Message]]:
        """Read the tasks' messages, but none from a new node until it has answered its probe."""
        by_awaited = {}
        for task in tasks:
            if task.node and not task.trusted:
                if (node := self.nodes.alive.get(task.node)) and obstacle(node, task.needs):
                    yield task, MISPLACED
                    continue
                task.trusted = bool(node) or task.node in self.nodes.gone
            if task.trusted or not task.node:
                by_awaited[task.awaited] = task
        if not by_awaited:
            time.sleep(seconds if tasks else 0)
            return
        awaited = list(by_awaited)
        ready = ray.wait(awaited, num_returns=len(awaited), timeout=0)[0]
        for reference in ready or ray.wait(awaited, timeout=seconds)[0]:
            yield by_awaited[reference], self._read(by_awaited[reference])

    def _read(self, task: _Task) -> Message:
        try:
            if task.awaited is task.stream:
                task.awaited = next(task.stream)
                # A large message must first be fetched from its node.
                if not ray.wait([task.awaited], timeout=0)[0]:
                    return None
            reference, task.awaited = task.awaited, task.stream
            message: Message | NoGpu = ray.get(reference)
        except (StopIteration, ray.exceptions.RayError) as error:
            self._blocks.pop(task.block, None)
            return FitRecord(
                Status.FAILED, error=_cause(error), traceback=truncate_message(str(error))
            )
        if task.node is None:
            task.node = str(message)
            return None
        if isinstance(message, NoGpu):
            self._leave_gpus_idle(task.node, message.reason)
            return None
        return message

    def _leave_gpus_idle(self, node: str, reason: str) -> None:
        if reason not in self._idle_gpus.values():
            self.say(
                f"Ray reports a GPU that torch cannot use ({reason}), so fits run on the CPU there."
            )
        self._stale |= node not in self._idle_gpus
        self._idle_gpus[node] = reason

    def cancel(self, task: Any) -> None:
        ray.cancel(task.stream, force=True)

    def advertise(self, lanes: Sequence[Lane]) -> None:
        """Ask the autoscaler for the nodes that it cannot tell are needed.

        It sees waiting tasks as demand, unless they are pinned, or no node can take any.
        """
        unseen = {
            lane.needs.r_packages is not None
            for lane in lanes
            if self.patience and all(option.is_pinned for option in self.placements(lane.needs))
        }
        # Where no type of node declares R, any node may turn out to have it.
        if unseen and not self.cores:
            unseen.add(False)
        for in_r in self._requests.keys() - unseen:
            ray.cancel(self._requests.pop(in_r))
        for in_r in unseen - self._requests.keys():
            self._requests[in_r] = autoscaler.ask_for(R_RESOURCE if in_r else {})

    def await_workers(self, lanes: Sequence[Lane]) -> bool:
        if self.patience:
            self.say(*self.obstacles(lanes), f"Waiting up to {self.patience:g} s for a node.")
        self.advertise(lanes)
        end = time.monotonic() + self.patience
        while not self.interrupts.received and time.monotonic() < end + 150 * self.nodes.probing:
            time.sleep(0.25)
            if self.changed() and any(self.placements(lane.needs) for lane in lanes):
                return True
        return False

    def obstacles(self, lanes: Sequence[Lane]) -> list[str]:
        names: dict[str, dict[str, None]] = {}
        for lane in lanes:
            reasons = by_reason((k, obstacle(k, lane.needs)) for k in self.nodes.alive.values())
            names.setdefault(" ".join(reasons[:5]), {}).update(dict.fromkeys(lane.backlogs))
        return [f"No node can run {', '.join(blocked)}. {why}" for why, blocked in names.items()]


def _nothing() -> None:
    """A task for which a worker must load this module."""


def load_here(code: str | None, source: bytes, replicates: Sequence[int]) -> dict[int, bytes]:
    """`load_block` in a Ray worker. A node that has only just joined has not been checked."""
    if code not in (None, code_digest()):
        raise RuntimeError("this node has another lagbench than the driver")
    return load_block(source, replicates)


def fit_here(packed: bytes, work: bytes, *arguments: Any) -> Iterator[Message | NoGpu]:
    """`fit_block` in a Ray worker."""
    has_gpu, node = bool(ray.get_gpu_ids()), ray.util.get_node_ip_address()
    return fit_block(packed, pickle.loads(work), *arguments, has_gpu=has_gpu, node=node)


def _cause(error: BaseException) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "the worker ran out of memory"
    if isinstance(error, ray.exceptions.WorkerCrashedError):
        return "the worker crashed, or was killed (perhaps for lack of memory)"
    lines = str(error).strip().splitlines() or [""]
    line = lines[-1] if isinstance(error, ray.exceptions.RayTaskError) else lines[0]
    return truncate_message(f"the worker failed ({type(error).__name__}): {line}")

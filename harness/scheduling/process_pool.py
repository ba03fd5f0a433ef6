"""Workers without Ray: plain processes, each of which goes on from one task to the next."""

import os
import pickle
import queue
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

import psutil

from analysis.results import Status
from estimators import Needs
from harness.questions.fitting import FitRecord, truncate_message
from harness.scheduling.children import new_child
from harness.scheduling.placement import Placement
from harness.scheduling.pool import Message, Order, Pool

_SECONDS_TO_EXIT = 2.0


class ProcessPool(Pool):
    """Runs tasks on this machine, as many at a time as its `cores` and `memory` allow.

    Its owner must `close` it.
    """

    def __init__(self, cores: int, memory: int) -> None:
        self.cores, self.memory = cores, memory
        self._inbox: queue.SimpleQueue[tuple[Any, Message]] = queue.SimpleQueue()
        self._listeners: dict[subprocess.Popen[bytes], threading.Thread] = {}
        self._orders: dict[subprocess.Popen[bytes], queue.SimpleQueue[Order | None]] = {}
        self._idle: list[subprocess.Popen[bytes]] = []
        self._in_r: set[subprocess.Popen[bytes]] = set()

    def placements(self, needs: Needs, memory: int, counted: bool) -> list[Placement]:
        in_r = needs.r_packages is not None
        return [Placement(in_r, memory=min(memory, self.memory), slots=self.cores)]

    def admits(self, placement: Placement, memory_taken: int) -> bool:
        return memory_taken + placement.memory <= self.memory

    def start(self, order: Order, placement: Placement) -> Any:
        # R is kept apart from torch, so its task has a new process, in place of an idle one.
        if placement.in_r and self._idle:
            self.cancel(self._idle.pop())
        self._idle = [process for process in self._idle if process.poll() is None]
        process = self._idle.pop() if self._idle and not placement.in_r else self._new_process()
        if placement.in_r:
            self._in_r.add(process)
        self._orders[process].put(order)
        return process

    def _new_process(self) -> subprocess.Popen[bytes]:
        child, orders = new_child(), queue.SimpleQueue[Order | None]()
        self._orders[child.process] = orders
        self._listeners[child.process] = threading.Thread(
            target=self._listen, args=child, daemon=True
        )
        self._listeners[child.process].start()
        threading.Thread(target=_send, args=(orders, child.process.stdin), daemon=True).start()
        return child.process

    def _listen(self, process: Any, log: IO[bytes]) -> None:
        """Pass on the child's messages, and then its end, which matters if its work is not done."""
        with log, suppress(OSError), process.stdout:
            with suppress(EOFError, OSError, pickle.UnpicklingError):
                while True:
                    self._inbox.put((process, pickle.load(process.stdout)))
            cause = f"its process ended with status {process.wait()} (-9 can mean lack of memory)"
            log.seek(max(log.seek(0, os.SEEK_END) - 4000, 0))
            last = log.read().decode(errors="replace").strip().splitlines()[-1:]
            error = truncate_message(": ".join([cause, *last]))
            self._inbox.put((process, FitRecord(Status.FAILED, error=error)))

    def finished(self, task: Any) -> None:
        if task in self._in_r:
            self._orders[task].put(None)
        else:
            self._idle.append(task)

    def messages(self, tasks: Sequence[Any], seconds: float) -> Iterator[tuple[Any, Message]]:
        with suppress(queue.Empty):
            yield self._inbox.get(timeout=seconds)

    def cancel(self, task: Any) -> None:
        with suppress(psutil.Error):
            for process in psutil.Process(task.pid).children(True) if task.poll() is None else ():
                process.kill()
        task.kill()

    def close(self) -> None:
        for orders in self._orders.values():
            orders.put(None)
        for process, listener in self._listeners.items():
            listener.join(_SECONDS_TO_EXIT)
            self.cancel(process)


def _send(orders: "queue.SimpleQueue[Order | None]", pipe: IO[bytes]) -> None:
    """Write the `orders` until None comes. A child that is still loading does not read them yet."""
    with suppress(OSError), pipe:
        while order := orders.get():
            task = (order.assignment, order.work, order.attempt, order.report_every)
            pickle.dump((order.source, order.replicates, *task), pipe)
            pipe.flush()

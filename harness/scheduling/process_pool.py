"""Workers without Ray: a process for each task, which keeps R apart from torch.

A child reads its order from its input, and watches its parent so as not to outlive it.
"""

import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import psutil

from analysis.results import Status
from estimators import Needs
from harness.questions.fitting import ONE_THREAD, FitRecord, truncate_message
from harness.questions.output import collect_in
from harness.scheduling.placement import Placement
from harness.scheduling.pool import Message, Order, Pool
from harness.workers.tasks import fit_block, load_block

_SECONDS_TO_EXIT = 2.0
_POLL_SECONDS = 0.25


class ProcessPool(Pool):
    """Runs tasks on this machine, as many at a time as its `cores` and `memory` allow.

    Its owner must `close` it.
    """

    def __init__(self, cores: int, memory: int) -> None:
        self.cores, self.memory = cores, memory
        self._inbox: queue.SimpleQueue[tuple[Any, Message]] = queue.SimpleQueue()
        self._listeners: dict[subprocess.Popen[bytes], threading.Thread] = {}

    def placements(self, needs: Needs, memory: int, counted: bool) -> list[Placement]:
        in_r = needs.r_packages is not None
        return [Placement(in_r, memory=min(memory, self.memory), slots=self.cores)]

    def admits(self, placement: Placement, memory_taken: int) -> bool:
        return memory_taken + placement.memory <= self.memory

    def start(self, order: Order, placement: Placement) -> Any:
        log = tempfile.TemporaryFile()  # noqa: SIM115
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({os.getpid()})"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=os.environ | ONE_THREAD,
            start_new_session=True,
        )
        self._listeners[child] = threading.Thread(
            target=self._listen, args=(child, order, log), daemon=True
        )
        self._listeners[child].start()
        return child

    def _listen(self, child: Any, order: Order, log: Any) -> None:
        """Pass on the child's messages, and then its end, which matters if its work is not done."""
        with log, suppress(OSError), child:
            with suppress(EOFError, OSError, pickle.UnpicklingError):
                pickle.dump(order, child.stdin)
                child.stdin.close()
                while True:
                    self._inbox.put((child, pickle.load(child.stdout)))
            cause = f"its process ended with status {child.wait()} (-9 can mean lack of memory)"
            log.seek(max(log.seek(0, os.SEEK_END) - 4000, 0))
            last = log.read().decode(errors="replace").strip().splitlines()[-1:]
            error = truncate_message(": ".join([cause, *last]))
            self._inbox.put((child, FitRecord(Status.FAILED, error=error)))

    def messages(self, tasks: Sequence[Any], seconds: float) -> Iterator[tuple[Any, Message]]:
        with suppress(queue.Empty):
            yield self._inbox.get(timeout=seconds)

    def cancel(self, task: Any) -> None:
        with suppress(psutil.Error):
            for process in psutil.Process(task.pid).children(True) if task.poll() is None else ():
                process.kill()
        task.kill()

    def close(self) -> None:
        for child, listener in self._listeners.items():
            listener.join(_SECONDS_TO_EXIT)
            self.cancel(child)


def _exit_with(parent: psutil.Process) -> None:
    """End this process when its parent ends.

    It polls, because on Windows a native module cannot load while a thread waits on standard input.
    """
    with suppress(psutil.Error):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    os._exit(1)


def serve(parent_id: int) -> None:
    """The child's side. What an estimator prints goes to the log, not among the messages."""
    with os.fdopen(os.dup(1), "wb") as parent:
        os.dup2(2, 1)
        collect_in(os.dup(2))
        order: Order = pickle.load(sys.stdin.buffer)
        threading.Thread(target=_exit_with, args=(psutil.Process(parent_id),), daemon=True).start()
        block = load_block(order.source, order.replicates) if order.replicates else order.source
        for message in fit_block(
            order.assignment, order.work, order.attempt, block, order.report_every
        ):
            pickle.dump(message, parent)
            parent.flush()

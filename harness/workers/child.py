"""A worker without Ray. It reads orders from its input, and never outlives its parent."""

import atexit
import gc
import os
import pickle
import threading
import time
from contextlib import suppress

# Under conda, NumPy loads the C++ library that torch needs. Arrow would load an older one.
import numpy  # noqa: F401
import psutil

from harness.questions.output import collect_in
from harness.workers.tasks import fit_block, load_block

_POLL_SECONDS = 0.25


def _exit_with(parent: psutil.Process) -> None:
    """End this process when its parent ends.

    It polls, because on Windows a native module cannot load while a thread waits on standard input.
    """
    with suppress(psutil.Error):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    os._exit(1)


def serve(parent_id: int) -> None:
    """Do one order after another. What an estimator prints goes to the log, not the messages."""
    threading.Thread(target=_exit_with, args=(psutil.Process(parent_id),), daemon=True).start()
    atexit.register(gc.freeze)
    # A method that reads its standard input must find it empty, and not wait for the next order.
    with os.fdopen(os.dup(0), "rb") as orders, os.fdopen(os.dup(1), "wb") as parent:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        collect_in(os.dup(2))
        while orders.peek(1):
            source, replicates, assignment, work, attempt, report_every = pickle.load(orders)
            block = load_block(source, replicates) if replicates else source
            for message in fit_block(assignment, work, attempt, block, report_every):
                pickle.dump(message, parent)
                parent.flush()

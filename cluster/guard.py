"""A small process that ends a local Ray's processes when its driver goes, however it goes.

After a SIGKILL, Ray's agents would linger for a minute, and a worker stuck in a fit for longer.
"""

import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def guarded(roots: Iterable[psutil.Process]) -> Iterator[None]:
    """On leaving, or when this process dies, the roots and all that they started are killed."""
    command = [sys.executable, "-P", __file__, *(str(root.pid) for root in roots)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield


def _watch(pids: Iterable[int]) -> None:
    """Wait for the parent to end, and then kill the processes that it started.

    psutil knows a process by its start time too, so a reused number is never killed.
    """
    family: set[psutil.Process] = set()
    for pid in pids:
        with suppress(psutil.Error):
            family.add(psutil.Process(pid))
    roots, driver_gone = list(family), False
    reader = threading.Thread(target=sys.stdin.buffer.read)
    reader.start()
    while True:
        for root in roots:
            with suppress(psutil.Error):
                family.update(root.children(recursive=True))
        family = {process for process in family if process.is_running()}
        if driver_gone:
            break
        reader.join(1.0)
        driver_gone = not reader.is_alive()
    for process in family:
        with suppress(psutil.Error):
            process.kill()


if __name__ == "__main__":
    _watch(map(int, sys.argv[1:]))

"""The lock that gives a results folder one writer.

Every writer takes a lease. On disk it takes the system's lock too, which answers at once, but which
some network file systems lack or keep to one machine.
"""

import errno
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from dgps import InputError
from harness.storage.files import write_atomically
from harness.storage.lease import Lease, is_leased
from harness.storage.location import Location

LOCK = ".lock"
_held: dict[Location, Lease] = {}


def _locked_by_another(descriptor: int) -> bool:
    """Try to take the system's lock; true if another has it. False where there are no locks."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EWOULDBLOCK)
    return False


def is_running(folder: Location) -> bool:
    if isinstance(folder, Path):
        with suppress(OSError), (folder / LOCK).open("rb") as file:
            if _locked_by_another(file.fileno()):
                return True
    return is_leased(folder)


def lease_of(folder: Location) -> Lease | None:
    """This process's lease on the folder."""
    return _held.get(folder)


def confirm_held(folder: Location) -> None:
    """Raise if this process has lost its lease on the folder."""
    if lease := lease_of(folder):
        lease.confirm()


def write_held(folder: Location, path: Location, content: bytes | memoryview) -> None:
    """Write one of the folder's files, unless another writer has taken the folder."""
    write_atomically(path, content, partial(confirm_held, folder))


def _acquire(lease: Lease, stack: ExitStack, say: Callable[[str], None]) -> bool:
    if isinstance(folder := lease.folder, Path):
        folder.mkdir(parents=True, exist_ok=True)
        file = stack.enter_context((folder / LOCK).open("ab"))
        deadline = time.monotonic() + 1
        # Retry, since `is_running` holds the lock for an instant.
        while _locked_by_another(file.fileno()):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
    stack.callback(lease.release)
    return lease.acquire(say)


@contextmanager
def locked(folder: Location, say: Callable[[str], None] = lambda line: None) -> Iterator[None]:
    """Make the folder and hold its lock, or refuse if another process has it."""
    with ExitStack() as stack:
        try:
            acquired = _acquire(lease := Lease(folder), stack, say)
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror or error}.") from None
        if not acquired:
            raise InputError(f"another lagbench run is writing to {folder}.")
        _held[folder] = lease
        stack.callback(_held.pop, folder)
        yield

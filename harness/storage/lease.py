"""A claim to a folder that needs neither locks nor renaming, and lapses when its holder dies.

Each claimant writes a file of its own and then lists the others'. Of two, at least one sees the
other and withdraws. A file's age is read on the store's clock, so machines' clocks may differ.
"""

import errno
import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from harness.storage.files import exists, listing, write_atomically
from harness.storage.location import Location

RENEW_SECONDS = 3.0
LAPSE_SECONDS = 30.0
PREFIX = ".lease-"


def _machine() -> str:
    """Identify this host, boot and PID namespace, within which process ids are comparable."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(marks)


def _has_died(content: bytes) -> bool:
    try:
        holder = json.loads(content)
        here = holder["machine"] == _machine()
        return here and psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except (ValueError, KeyError, TypeError, psutil.Error):
        return False


def _renewals(folder: Location) -> dict[str, float]:
    """When each lease was last renewed, by file name; 0 if its holder is known to have died."""
    times = {}
    for path in (folder / name for name in listing(folder) if name.startswith(PREFIX)):
        with suppress(FileNotFoundError):
            # Reading a file makes NFS fetch its time anew.
            times[path.name] = 0.0 if _has_died(path.read_bytes()) else path.stat().st_mtime
    return times


def is_leased(folder: Location) -> bool:
    """Whether a lease is live. A reader writes nothing, so it must go by its own clock."""
    return any(time.time() - renewed < LAPSE_SECONDS for renewed in _renewals(folder).values())


class Lease:
    def __init__(self, folder: Location) -> None:
        self.folder, self.path = folder, folder / f"{PREFIX}{uuid.uuid4().hex[:16]}"
        self._content = json.dumps({"machine": _machine(), "pid": os.getpid()}).encode()
        self._renewed, self._lost = 0.0, False
        self._abandoned: dict[str, float] = {}
        self._renewing, self._ended = threading.Lock(), threading.Event()

    def _rivals(self) -> tuple[dict[str, float], float]:
        """When each other lease was renewed, and the seconds until the last of them lapses."""
        renewals = _renewals(self.folder)
        now = renewals.pop(self.path.name, time.time())
        last = max((when for _, when in renewals.items() - self._abandoned.items()), default=0.0)
        return renewals, min(last - now, 0.0) + LAPSE_SECONDS

    def acquire(self, say: Callable[[str], None]) -> bool:
        """False if another process holds the folder. One that may have died is waited for."""
        for _ in range(5):
            self._renewed = time.time()
            write_atomically(self.path, self._content)
            rivals, left = self._rivals()
            if left <= 0:
                for name in rivals:
                    (self.folder / name).unlink(missing_ok=True)
                threading.Thread(target=self._keep_renewing, daemon=True).start()
                return True
            self.path.unlink(missing_ok=True)
            if self._sees_renewal(rivals, left, say):
                return False
        return False

    def _sees_renewal(
        self, rivals: dict[str, float], left: float, say: Callable[[str], None]
    ) -> bool:
        """Wait out the `left` seconds of the rivals' leases; true as soon as one is renewed."""
        start, seen, told = time.monotonic(), dict(rivals), False
        while (waited := time.monotonic() - start) < left + 1:
            if waited > 2 * RENEW_SECONDS and not told:
                remaining = left - waited
                say(f"Waiting {remaining:.0f} s for the last run's hold on the folder to lapse.")
                told = True
            time.sleep(random.SystemRandom().uniform(0.05, 0.5))
            if not any((now := _renewals(self.folder)).values()):
                return False
            if any(renewed > seen.setdefault(name, renewed) for name, renewed in now.items()):
                return True
        # A copied file may be dated in the future, and would never lapse by its age.
        self._abandoned |= rivals
        return False

    def _renew(self) -> None:
        """Renew the lease, or mark it as lost.

        A missing file means that another writer took the lapsed lease, even if it has since left.
        """
        start = time.time()
        self._lost = self._lost or not exists(self.path)
        if self._lost:
            return
        if isinstance(self.path, Path):
            os.utime(self.path)
        else:
            self.path.write_bytes(self._content)
        if time.time() - self._renewed > LAPSE_SECONDS / 2 and self._rivals()[1] > 0:
            self._lost = True
            self.path.unlink(missing_ok=True)
        self._renewed = start

    def _keep_renewing(self) -> None:
        while not self._ended.wait(RENEW_SECONDS):
            with self._renewing, suppress(OSError):
                if not self._ended.is_set():
                    self._renew()

    def confirm(self) -> None:
        """Raise unless the folder is still ours, as it may not be after an outage or a sleep.

        The next writer removes this lease before it reads the folder. So whatever was written
        before a confirmation is seen by that writer, and nothing listed before it is that writer's.
        """
        if time.time() - self._renewed > LAPSE_SECONDS / 2:
            with self._renewing:
                self._renew()
        elif not exists(self.path):
            self._lost = True
        if self._lost:
            raise OSError(
                errno.EBUSY, "it was removed, or another run took it while this one was cut off"
            )

    def release(self) -> None:
        self._ended.set()
        with self._renewing, suppress(OSError):
            self.path.unlink(missing_ok=True)

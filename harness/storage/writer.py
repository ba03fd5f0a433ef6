"""Saving fits as they finish, for a study and for a fit to a table alike."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from analysis.results import FITS, Status
from harness.storage import lease
from harness.storage.files import exists, listing, write_atomically
from harness.storage.location import Location
from harness.storage.lock import confirm_held
from harness.storage.parts import (
    SMALL_PART,
    Inventory,
    Layout,
    Part,
    Written,
    commit,
    encode,
    keys_of,
    names_in,
    with_keys,
    write_results,
)
from harness.storage.remote import TEMPORARY

FLUSH_SECONDS = 3.0
OUTAGE_SECONDS = 900.0
"""How long a store that does not answer is waited for."""
_FLUSH_BYTES = 16 << 20
_MOST_UNSAVED_BYTES = 256 << 20
_THREADS = 16

T = TypeVar("T")


class Writer:
    """Buffers rows and writes them as parts, in the background.

    Its owner must hold the folder's lock. `give_up` ends the wait for a store that is down.
    """

    def __init__(
        self,
        folder: Location,
        layout: Layout,
        inventory: Inventory,
        say: Callable[[str], None],
        give_up: Callable[[], bool] = lambda: False,
    ) -> None:
        self.folder, self.layout, self.parts = folder, layout, inventory.sound
        self.say, self.give_up = say, give_up
        self._last_outage = -np.inf
        self._threads = ThreadPoolExecutor(_THREADS)
        self._saving: dict[Future[tuple[Part, float]], int] = {}
        self._large: set[Part] = set()
        self._fits: list[pa.Table] = []
        self._results: list[pa.Table] = []
        self._buffered_since, self._bytes = 0.0, 0
        self.seconds = 0.0
        for why in inventory.damaged.values():
            say(f"{why}. It is now in {folder / 'set-aside'}, and its fits count as missing.")
        self.persist(partial(self._tidy, inventory))
        for index, part in enumerate(self.parts):
            if part.omitted:
                self.parts[index] = self._write(*self._read(part), [part])

    def _tidy(self, inventory: Inventory) -> None:
        """Clear away what earlier writers left unfinished, and what is damaged."""
        folders = [self.folder, self.folder / "fits", self.folder / self.layout.name]
        names = ((folder, name) for folder in folders for name in listing(folder))
        unfinished = [parent / name for parent, name in names if name.startswith(TEMPORARY)]
        confirm_held(self.folder)
        for folder in folders:
            folder.mkdir(exist_ok=True)
        # Spare leases being written: their writers must go on to find that the folder is taken.
        for path in (path for path in unfinished if lease.PREFIX not in path.name):
            path.unlink(missing_ok=True)
        for part in inventory.replaced:
            part.remove()
        for part in (*inventory.damaged, *inventory.orphans):
            if part in inventory.damaged or not exists(part.fits_path):
                self._set_aside(part)

    def _read(self, part: Part) -> tuple[pa.Table, pa.Table]:
        return self.persist(part.fits), self.persist(part.results)

    def _set_aside_path(self, name: str) -> Location:
        (self.folder / "set-aside").mkdir(exist_ok=True)
        return self.folder / "set-aside" / name

    def _set_aside(self, part: Part) -> None:
        for path in (part.fits_path, part.results_path):
            if exists(path):
                path.replace(self._set_aside_path(f"{path.parent.name}-{path.name}"))  # type: ignore[arg-type]

    def persist(self, action: Callable[[], T]) -> T:
        """Call `action`, which must be safe to repeat, retrying while the store does not answer."""
        start = time.monotonic()
        while True:
            try:
                return action()
            except ConnectionError as error:
                now = time.monotonic()
                if self.give_up() or now - start > OUTAGE_SECONDS:
                    self.give_up = lambda: True
                    raise
                previous, self._last_outage = self._last_outage, now
                if now - previous > 120:
                    minutes = OUTAGE_SECONDS / 60
                    self.say(f"{error}. Keeping finished fits, and trying for {minutes:g} minutes.")
                time.sleep(1)

    def _write(self, fits: pa.Table, results: pa.Table, replaces: Sequence[Part] = ()) -> Part:
        part = Part.new(self.folder, self.layout)
        written = self.persist(partial(write_results, part, fits, results, replaces))
        return self._commit(written, replaces)

    def _commit(self, written: Written, replaces: Sequence[Part] = ()) -> Part:
        part = self.persist(partial(commit, self.folder, self.layout, written, replaces))
        if written.size >= SMALL_PART:
            self._large.add(part)
        return part

    def withdraw(self, select: Callable[[pa.Table], np.ndarray]) -> None:
        """Remove the fits for which `select(fits)` is true. The rows of failures are set aside."""
        for index, part in enumerate(self.parts):
            fits = self.persist(part.fits)
            if not (removed := select(fits)).any():
                continue
            if failed := fits.filter(removed).filter(pc.field("status") != Status.OK.value):
                path = self.persist(partial(self._set_aside_path, f"failed-{part.name}"))
                self.persist(partial(write_atomically, path, encode(failed)))
            fits = fits.filter(~removed)
            results = with_keys(self.persist(part.results), set(keys_of(fits)))
            self.parts[index] = self._write(fits, results, [part])

    def add(self, fits: pa.Table, results: pa.Table) -> None:
        if not self._fits:
            self._buffered_since = time.monotonic()
        self._fits.append(fits.cast(FITS))
        self._results.append(results.cast(self.layout.schema))
        self._bytes += fits.nbytes + results.nbytes

    def adopt(self, written: Written) -> None:
        """Take in a part whose results a worker has written."""
        self._start(partial(self._commit, written), len(written.fits_file))

    def _start(self, save: Callable[[], Part], size: int) -> None:
        def timed() -> tuple[Part, float]:
            start = time.monotonic()
            return save(), time.monotonic() - start

        self._saving[self._threads.submit(timed)] = size

    def _start_buffered(self) -> None:
        if self._fits:
            fits, results = pa.concat_tables(self._fits), pa.concat_tables(self._results)
            self._start(partial(self._write, fits, results), self._bytes)
            self._fits, self._results, self._bytes = [], [], 0

    def _gather(self, wait_for_all: bool) -> None:
        """Note the parts that are saved. An error is raised once no write is under way."""
        ended = [job for job in self._saving if wait_for_all or job.done()]
        if errors := [error for job in ended if (error := job.exception())]:
            ended = list(self._saving)
        for job in ended:
            del self._saving[job]
            if not job.exception():
                part, seconds = job.result()
                self.parts.append(part)
                self.seconds += seconds
        if errors:
            raise errors[0]

    @property
    def is_behind(self) -> bool:
        """Whether so much is waiting to be saved that no more fits should be started."""
        return sum(self._saving.values()) > _MOST_UNSAVED_BYTES

    def flush_if_due(self) -> None:
        """Start to save what is due, without waiting for it."""
        if self._bytes > _FLUSH_BYTES or time.monotonic() - self._buffered_since > FLUSH_SECONDS:
            self._start_buffered()
        self._gather(wait_for_all=False)

    def flush(self) -> None:
        self._start_buffered()
        self._gather(wait_for_all=True)

    def sweep(self) -> None:
        """Remove the results that workers wrote for tasks that were then given up."""
        results = self.folder / self.layout.name
        unknown = names_in(results) - {part.name for part in self.parts}
        orphans = [name for name in unknown if not exists(self.folder / "fits" / name)]
        confirm_held(self.folder)
        for name in orphans:
            (results / name).unlink(missing_ok=True)

    def compact(self) -> None:
        """Merge small parts, of which a slow study writes one every few seconds."""
        maybe_small = [part for part in self.parts if part not in self._large]
        small = self.persist(lambda: [p for p in maybe_small if p.note["size"] < SMALL_PART])
        group, size = dict[Part, tuple[pa.Table, pa.Table]](), 0
        for part in small if len(small) > 1 else ():
            group[part] = self._read(part)
            size += sum(table.nbytes for table in group[part])
            if part is small[-1] or size > _FLUSH_BYTES:
                if len(group) > 1:
                    fits, results = map(pa.concat_tables, zip(*group.values(), strict=True))
                    merged = self._write(fits, results, list(group))
                    self.parts = [*(other for other in self.parts if other not in group), merged]
                group, size = {}, 0

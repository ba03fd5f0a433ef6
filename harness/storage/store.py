"""A results folder: reading it, and being its one writer."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from filelock import FileLock, Timeout
from pyarrow.fs import LocalFileSystem

from analysis.results import ERRORS, FITS, TRUTH, Results, Status
from dgps import InputError
from harness.storage.files import TEMPORARY, check_writable, write_atomically
from harness.storage.manifest import NAME, Manifest, identity, read_manifest
from harness.storage.parts import Inventory, Part, encode, inventory, write_part

FLUSH_SECONDS = 3.0
_FLUSH_BYTES = 16 << 20
_SMALL_PART = 8 << 20
_READING_ATTEMPTS = 1000
_LOCK = ".lock"


@dataclass
class Stored:
    """What the folder holds of one estimator on one DGP."""

    succeeded: list[int] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)
    seconds: float = 0.0


Holdings = defaultdict[tuple[str, str], Stored]


def scan_folder(
    folder: Path, manifest: Manifest, thorough: bool = True
) -> tuple[Inventory, Holdings]:
    """A part with fits of another identity, or with fits held already, counts as damaged."""
    found, holdings = inventory(folder, thorough), Holdings(Stored)
    seen = defaultdict[tuple[str, str], set[int]](set)
    for part in list(found.sound):
        keys = ["dgp", "estimator", "fingerprint", "status"]
        table = part.fits([*keys, "replicate", "seconds"]).group_by(keys, use_threads=False)
        groups = table.aggregate([("replicate", "list"), ("seconds", "sum")]).to_pylist()
        for group in groups:
            dgp, name = pair = group["dgp"], group["estimator"]
            known = dgp in manifest["dgps"] and name in manifest["estimators"]
            if not known or group["fingerprint"] != identity(manifest, *pair):
                found.damaged[part] = f"fits/{part.name} belongs to another study"
            elif not seen[pair].isdisjoint(group["replicate_list"]):
                found.damaged[part] = f"fits/{part.name} repeats fits of another file"
        if part in found.damaged:
            found.sound.remove(part)
            continue
        for group in groups:
            pair, good = (group["dgp"], group["estimator"]), group["status"] == Status.OK
            seen[pair].update(group["replicate_list"])
            stored = holdings[pair]
            (stored.succeeded if good else stored.failed).extend(group["replicate_list"])
            stored.seconds += group["seconds_sum"] if good else 0.0
    return found, holdings


def read_truth(folder: Path) -> pa.Table | None:
    try:
        return pq.read_table(folder / "truth.parquet", page_checksum_verification=True).cast(TRUTH)
    except (OSError, ValueError, pa.ArrowException):
        return None


def _errors(parts: Sequence[Part], fits: Sequence[pa.Table]) -> ds.Dataset:
    """A dataset that is read on demand, and so must outlast the files that a run may replace.

    Those are the small ones and those with failures. A mapping keeps a deleted file readable.
    """
    form, local, fragments = ds.ParquetFileFormat(), LocalFileSystem(), []
    for part, table in zip(parts, fits, strict=True):
        failures = pc.any(pc.not_equal(table["status"], Status.OK.value)).as_py()
        if failures or part.errors_path.stat().st_size < _SMALL_PART + (1 << 20):
            with pa.memory_map(str(part.errors_path)) as file:
                fragments.append(form.make_fragment(file.read_buffer()))
        else:
            fragments.append(form.make_fragment(str(part.errors_path.absolute()), local))
    return ds.FileSystemDataset(fragments, ERRORS, form)


def _snapshot(folder: Path, thorough: bool) -> Results | None:
    """The folder at one moment, or None if a run changed it under the reader."""
    manifest = read_manifest(folder)
    if (truth := read_truth(folder)) is None:
        raise InputError(
            f"{folder}/truth.parquet is damaged or missing; run the study again to mend it."
        )
    try:
        found, _ = scan_folder(folder, manifest, thorough)
        tables = [part.fits().cast(FITS) for part in found.sound]
        errors = _errors(found.sound, tables)
    except FileNotFoundError:
        return None
    if found.outdated or read_manifest(folder) != manifest:
        return None
    fits = pa.concat_tables([FITS.empty_table(), *tables])
    return Results(manifest, truth, fits, errors, tuple(found.damaged.values()))


def open_results(folder: str | Path, thorough: bool = True) -> Results:
    """Read a folder as it is now, without changing it. Its study may go on running."""
    for _ in range(_READING_ATTEMPTS):
        if results := _snapshot(Path(folder), thorough):
            return results
    raise InputError(f"the files in {folder} keep changing; try again when its run has ended.")


def is_running(folder: Path) -> bool:
    if not (folder / _LOCK).exists():
        return False
    try:
        with FileLock(folder / _LOCK, timeout=0):
            return False
    except Timeout:
        return True
    except OSError:
        return False


def check_usable(folder: Path) -> None:
    """Before anything is written: the folder must be new, or hold nothing that we would touch."""
    check_writable(folder)
    if not (folder / NAME).exists():
        for name in ("fits", "errors", "report", "truth.parquet", "fit.json"):
            if (folder / name).exists():
                raise InputError(f"{folder} has {name!r} in it but no {NAME}; use another --out.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so it ends with the process, however that ends."""
    lock = FileLock(folder / _LOCK, timeout=1)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another lagbench run is writing to {folder}.") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


class Writer:
    """Buffers rows and writes them as parts. Its owner must hold the folder's lock."""

    def __init__(self, folder: Path, found: Inventory, say: Callable[[str], None]) -> None:
        self.folder, self.parts = folder, found.sound
        self._fits: list[pa.RecordBatch] = []
        self._errors: list[pa.RecordBatch] = []
        self._since, self._bytes, self.seconds = 0.0, 0, 0.0
        for name in ("fits", "errors"):
            (folder / name).mkdir(exist_ok=True)
            for path in (folder / name).glob(f"{TEMPORARY}*"):
                path.unlink()
        for part, why in found.damaged.items():
            say(f"{why}. It is now in {folder / 'set-aside'}, and its fits count as missing.")
            self._set_aside(part)
        for part in found.leftover:
            if part.fits_path.exists():
                part.remove()
            else:
                self._set_aside(part)

    def _aside(self, name: str) -> Path:
        (self.folder / "set-aside").mkdir(exist_ok=True)
        return self.folder / "set-aside" / name

    def _set_aside(self, part: Part) -> None:
        for path in (part.fits_path, part.errors_path):
            if path.exists():
                path.replace(self._aside(f"{path.parent.name}-{path.name}"))

    def withdraw_failures(self, replicates: dict[tuple[str, str], int]) -> None:
        """Set aside each pair's failed rows below its number of replicates, to be tried again."""
        for index, part in enumerate(self.parts):
            fits = part.fits()
            keys = zip(
                *(fits[k].to_pylist() for k in ("dgp", "estimator", "replicate")), strict=True
            )
            asked = pa.array(
                [r < replicates.get((dgp, name), 0) for dgp, name, r in keys], pa.bool_()
            )
            going = pc.and_(asked, pc.not_equal(fits["status"], Status.OK.value))
            if pc.any(going).as_py():
                write_atomically(self._aside(f"failed-{part.name}"), encode(fits.filter(going)))
                kept = fits.filter(pc.invert(going))
                self.parts[index] = write_part(self.folder, kept, part.errors(), [part])

    def add(self, fits: pa.RecordBatch, errors: pa.RecordBatch) -> None:
        if not self._fits:
            self._since = time.monotonic()
        self._fits.append(fits)
        self._errors.append(errors)
        self._bytes += fits.nbytes + errors.nbytes

    def flush_if_due(self) -> None:
        if self._bytes > _FLUSH_BYTES or time.monotonic() - self._since > FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        if self._fits:
            start = time.monotonic()
            fits, errors = pa.Table.from_batches(self._fits), pa.Table.from_batches(self._errors)
            self.parts.append(write_part(self.folder, fits, errors))
            self._fits, self._errors, self._bytes = [], [], 0
            self.seconds += time.monotonic() - start

    def compact(self) -> None:
        """Merge small parts, of which a slow study writes one every few seconds."""
        group: list[Part] = []
        sizes = {part: _unpacked_size(part) for part in self.parts}
        small = [part for part in self.parts if sizes[part] < _SMALL_PART]
        for part in small:
            group.append(part)
            if part is small[-1] or sum(sizes[member] for member in group) > 2 * _SMALL_PART:
                if len(group) > 1:
                    fits = pa.concat_tables(member.fits() for member in group)
                    errors = pa.concat_tables(member.errors() for member in group)
                    self.parts.append(write_part(self.folder, fits, errors, group))
                    self.parts = [other for other in self.parts if other not in group]
                group = []


def _unpacked_size(part: Part) -> int:
    files = [pq.read_metadata(path) for path in (part.fits_path, part.errors_path)]
    return sum(f.row_group(i).total_byte_size for f in files for i in range(f.num_row_groups))

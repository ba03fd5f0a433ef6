"""The Parquet files of a results folder.

A part is a file in `fits/`, and one of the same name with those fits' results: in `errors/` for a
study, in `estimates/` for a fit to a table. The one in `fits/` is written last and commits the
part; it records the checksum of the results file, and any parts that it replaces.
"""

import errno
import json
import uuid
import zlib
from collections.abc import Container, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from analysis.results import ERRORS, FITS, KEY, STORED_ESTIMATES, upgraded
from harness.storage.files import exists, listing, write_atomically
from harness.storage.location import Location
from harness.storage.lock import confirm_held, write_held

SMALL_PART = 2 << 20
"""Results of fewer bytes than this are not worth a file of their own."""
UNREADABLE = (OSError, ValueError, KeyError, TypeError, pa.ArrowException)
_BAD_FILE_ERRNOS = (None, errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ELOOP, errno.EINVAL)
_TEXT = (pa.string(), pa.dictionary(pa.int32(), pa.string()))

Key = tuple[str, str, int]


def is_store_failure(error: Exception) -> bool:
    """Whether the error comes from the disk or the server, and not from a bad or missing file."""
    failed = isinstance(error, OSError) and error.errno not in _BAD_FILE_ERRNOS
    return failed or isinstance(error, PermissionError | ConnectionError)


def keys_of(table: pa.Table) -> list[Key]:
    return list(zip(*(table[name].to_pylist() for name in KEY), strict=True))


def key_set(fits: pd.DataFrame) -> frozenset[Key]:
    return frozenset(fits[KEY].itertuples(index=False, name=None))


def with_keys(table: pa.Table, keys: Container[Key], present: bool = True) -> pa.Table:
    """The rows of the fits whose keys are in `keys`; or, if not `present`, are not in them."""
    return table.filter(pa.array([(key in keys) == present for key in keys_of(table)], pa.bool_()))


@dataclass(frozen=True)
class Layout:
    """Results are in the folder `name`, with a row group for each value of the `keys`."""

    name: str
    schema: pa.Schema
    keys: tuple[str, ...]


STUDY = Layout("errors", ERRORS, ("dgp", "estimator", "exposure", "outcome", "group", "target"))
TABLE = Layout("estimates", STORED_ESTIMATES, ("estimator",))


def open_parquet(content: bytes) -> pq.ParquetFile:
    return pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)


def read_parquet(content: bytes) -> pa.Table:
    """A page whose header is damaged has no checksum to fail, and may be read as having no rows."""
    table = (file := open_parquet(content)).read()
    if len(table) != file.metadata.num_rows:
        raise ValueError("rows are missing")
    return table


@dataclass(frozen=True)
class Part:
    """A file of fits and one of results. `omitted` fits are skipped: another part has them."""

    folder: Location
    name: str
    layout: Layout
    omitted: frozenset[Key] = frozenset()

    @classmethod
    def new(cls, folder: Location, layout: Layout) -> "Part":
        return cls(folder, f"part-{uuid.uuid4().hex[:16]}.parquet", layout)

    @property
    def fits_path(self) -> Location:
        return self.folder / "fits" / self.name

    @property
    def results_path(self) -> Location:
        return self.folder / self.layout.name / self.name

    @cached_property
    def _fits_file(self) -> bytes:
        return self.fits_path.read_bytes()

    @cached_property
    def note(self) -> dict[str, Any]:
        """The `size` and `crc32` of its results' file, and the parts that it `replaces`."""
        return dict(json.loads(open_parquet(self._fits_file).schema_arrow.metadata[b"lagbench"]))

    def fits(self, columns: Sequence[str] | None = None) -> pa.Table:
        file = open_parquet(self._fits_file)
        if columns and not self.omitted and set(columns) <= set(file.schema_arrow.names):
            return file.read(columns).replace_schema_metadata()
        table = self._without_omitted(
            upgraded(read_parquet(self._fits_file).replace_schema_metadata(), FITS)
        )
        return table.select(columns) if columns else table

    def results(self) -> pa.Table:
        table = read_parquet(self.results_path.read_bytes())
        return self._without_omitted(upgraded(table, self.layout.schema))

    def _without_omitted(self, table: pa.Table) -> pa.Table:
        return with_keys(table, self.omitted, present=False) if self.omitted else table

    def remove(self) -> None:
        self.fits_path.unlink(missing_ok=True)
        self.results_path.unlink(missing_ok=True)


def encode(table: pa.Table, groups: Sequence[int] = ()) -> memoryview:
    """A Parquet file, with row groups that start at the rows `groups`."""
    sink = pa.BufferOutputStream()
    text = [field.name for field in table.schema if field.type in _TEXT]
    options = {"compression": "zstd", "use_dictionary": text, "write_page_checksum": True}
    with pq.ParquetWriter(sink, table.schema, **options) as writer:
        for start, stop in zip([0, *groups], [*groups, len(table)], strict=True):
            writer.write_table(table.slice(start, stop - start))
    return memoryview(sink.getvalue())


@dataclass(frozen=True)
class Written:
    """An uncommitted part. Its results are written, and `fits_file` is still to go in `fits/`."""

    name: str
    size: int
    fits_file: bytes


def write_results(
    part: Part, fits: pa.Table, results: pa.Table, replaces: Sequence[Part] = ()
) -> Written:
    """Write a part's results, which needs no lock, since readers ignore them until `commit`.

    Row groups follow the layout's keys, so that a reader of one key skips the others.
    """
    layout = part.layout
    order = [(key, "ascending") for key in (*layout.keys, "replicate")]
    results = results.cast(layout.schema).sort_by(order)
    changes = np.zeros(max(len(results) - 1, 0), dtype=bool)
    for key in layout.keys:
        codes = results[key].combine_chunks().fill_null("").dictionary_encode().indices
        changes |= np.diff(codes) != 0
    content = encode(results, (np.flatnonzero(changes) + 1).tolist())
    replaced_names = [old.name for old in replaces]
    note = {"size": len(content), "crc32": zlib.crc32(content), "replaces": replaced_names}
    write_atomically(part.results_path, content)
    labelled = fits.cast(FITS).replace_schema_metadata({"lagbench": json.dumps(note)})
    return Written(part.name, len(content), bytes(encode(labelled)))


def commit(
    folder: Location, layout: Layout, written: Written, replaces: Sequence[Part] = ()
) -> Part:
    """Write a part's file in `fits/`, which makes it visible, and remove the parts it `replaces`.

    It is safe to repeat. An earlier attempt may have committed the part though it raised, and may
    have removed the others, so a part with a file in `fits/` is never rolled back.
    """
    part = Part(folder, written.name, layout)
    try:
        write_held(folder, part.fits_path, written.fits_file)
    except ConnectionError:
        raise
    except OSError:
        with suppress(OSError):
            if not exists(part.fits_path):
                part.results_path.unlink(missing_ok=True)
        raise
    if replaces:
        # A writer that took the folder meanwhile would have set the new results aside.
        confirm_held(folder)
        if part.results_path.stat().st_size != written.size:
            raise OSError(errno.EIO, f"{part.results_path} is not as it was written")
    for old in replaces:
        old.remove()
    return part


@dataclass
class Inventory:
    """A folder's parts, sorted by their condition.

    `damaged` names the bad file of each unusable part; `replaced` parts hold nothing new; and
    `orphans` are results that were never committed.

    `outdated` says that a running study replaced some part while the inventory was being taken.
    """

    sound: list[Part] = field(default_factory=list)
    damaged: dict[Part, str] = field(default_factory=dict)
    replaced: list[Part] = field(default_factory=list)
    orphans: list[Part] = field(default_factory=list)
    outdated: bool = False


def names_in(folder: Location) -> set[str]:
    return {name for name in listing(folder) if not name.startswith((".", "_"))}


def _list_twice(folder: Location) -> tuple[set[str], bool]:
    """The names in a folder, and whether a file disappeared between two listings.

    A listing that overlaps a merge can miss both the old files and the new one.
    """
    before, after = names_in(folder), names_in(folder)
    return after, not before <= after


def _checksum(path: Location) -> int:
    crc = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << (20 if isinstance(path, Path) else 23)):
            crc = zlib.crc32(chunk, crc)
    return crc


def _checked(part: Part, thorough: bool) -> Part | str | None:
    """The part if it is sound, or else what is wrong; None if a running study merged it away."""
    suspect = "fits"
    try:
        note = part.note
        part.fits()
        suspect, path = part.layout.name, part.results_path
        if path.stat().st_size != note["size"] or not isinstance(note["replaces"], list):
            raise ValueError
        if thorough and _checksum(path) != note["crc32"]:
            raise ValueError
    except UNREADABLE as error:
        if is_store_failure(error):
            raise
        present = exists(part.fits_path)
        return f"{suspect}/{part.name} is truncated, damaged or missing" if present else None
    return part


def inventory(folder: Location, layout: Layout, thorough: bool = True) -> Inventory:
    """Check each part of a folder.

    Without `thorough`, the large files are checked by their size alone.
    """
    names, outdated = _list_twice(folder / "fits")
    orphans = names_in(folder / layout.name) - names
    parts = [Part(folder, name, layout) for name in sorted(names)]
    with ThreadPoolExecutor(8) as threads:
        checks = list(threads.map(partial(_checked, thorough=thorough), parts))
    sound = [check for check in checks if isinstance(check, Part)]
    damaged = {part: why for part, why in zip(parts, checks, strict=True) if isinstance(why, str)}
    replaced = {name for part in sound for name in part.note["replaces"]}
    return Inventory(
        [part for part in sound if part.name not in replaced],
        {part: why for part, why in damaged.items() if part.name not in replaced},
        [Part(folder, name, layout) for name in sorted(replaced & names)],
        [Part(folder, name, layout) for name in sorted(orphans)],
        outdated or None in checks,
    )

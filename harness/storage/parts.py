"""The Parquet files of a results folder.

A part is a file in `fits/`, and one of the same name with those fits' results: in `errors/` for a
study, in `estimates/` for a fit to a table. The one in `fits/` is written last and makes the part
count; it names its partner's checksum and any parts that it replaces.
"""

import json
import os
import uuid
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from analysis.results import ERRORS, FITS, STORED_ESTIMATES, upgraded
from harness.storage.files import write_atomically
from harness.storage.location import Location
from harness.storage.lock import lease_of

SMALL_PART = 2 << 20
"""Results of fewer bytes than this are not worth a file of their own."""
UNREADABLE = (OSError, ValueError, KeyError, TypeError, pa.ArrowException)
OUT_OF_REACH = (PermissionError, ConnectionError)
"""These say nothing of a file's condition."""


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


@dataclass(frozen=True)
class Part:
    folder: Location
    name: str
    layout: Layout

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
        table = open_parquet(self._fits_file).read(columns).replace_schema_metadata()
        return upgraded(table, FITS) if columns is None else table

    def results(self) -> pa.Table:
        return upgraded(open_parquet(self.results_path.read_bytes()).read(), self.layout.schema)

    def remove(self) -> None:
        self.fits_path.unlink(missing_ok=True)
        self.results_path.unlink(missing_ok=True)


def encode(table: pa.Table, groups: Sequence[int] = ()) -> memoryview:
    """A Parquet file, with row groups that start at the rows `groups`."""
    sink = pa.BufferOutputStream()
    text = [field.name for field in table.schema if field.type == pa.string()]
    options = {"compression": "zstd", "use_dictionary": text, "write_page_checksum": True}
    with pq.ParquetWriter(sink, table.schema, **options) as writer:
        for start, stop in zip([0, *groups], [*groups, len(table)], strict=True):
            writer.write_table(table.slice(start, stop - start))
    return memoryview(sink.getvalue())


@dataclass(frozen=True)
class Written:
    """A part of which only the results are in the folder. `label` is its file for `fits/`."""

    name: str
    size: int
    label: bytes


def write_results(
    part: Part, fits: pa.Table, results: pa.Table, replaces: Sequence[Part] = ()
) -> Written:
    """Write a part's results, which needs no lock, since they do not count until `commit`.

    Row groups follow the layout's keys, so that a reader of one key skips the others.
    """
    layout = part.layout
    order = [(key, "ascending") for key in (*layout.keys, "replicate")]
    results = results.cast(layout.schema).sort_by(order)
    changes = np.zeros(max(len(results) - 1, 0), dtype=bool)
    for key in layout.keys:
        changes |= (
            np.diff(results[key].combine_chunks().fill_null("").dictionary_encode().indices) != 0
        )
    content = encode(results, (np.flatnonzero(changes) + 1).tolist())
    note = {
        "size": len(content),
        "crc32": zlib.crc32(content),
        "replaces": [p.name for p in replaces],
    }
    write_atomically(part.results_path, content)
    labelled = fits.cast(FITS).replace_schema_metadata({"lagbench": json.dumps(note)})
    return Written(part.name, len(content), bytes(encode(labelled)))


def commit(
    folder: Location, layout: Layout, written: Written, replaces: Sequence[Part] = ()
) -> Part:
    """Make a part count, and remove those that it `replaces`. It is safe to repeat."""
    part = Part(folder, written.name, layout)
    try:
        if lease := lease_of(folder):
            lease.confirm()
        write_atomically(part.fits_path, written.label)
    except ConnectionError:
        raise
    except OSError:
        with suppress(OSError):
            part.remove()
        raise
    for old in replaces:
        old.remove()
    return part


@dataclass
class Inventory:
    """A folder's parts, sorted by their condition.

    `damaged` names the bad file of each unusable part; `leftover` parts hold nothing new.

    `outdated` says that a running study replaced some part while the inventory was being taken.
    """

    sound: list[Part]
    damaged: dict[Part, str]
    leftover: list[Part]
    outdated: bool = False


def names_in(folder: Location) -> set[str]:
    return {path.name for path in folder.glob("[!._]*")}


def _settled_names(folder: Location) -> tuple[set[str], bool]:
    """List a folder twice, and say whether a file went meanwhile.

    A listing that overlaps a merge can miss both the old files and the new one.
    """
    before, after = names_in(folder), names_in(folder)
    return after, not before <= after


def _checksum(path: Location) -> int:
    value = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << (20 if isinstance(path, Path) else 23)):
            value = zlib.crc32(chunk, value)
    return value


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
    except OUT_OF_REACH:
        raise
    except UNREADABLE:
        label = part.fits_path
        there = os.path.lexists(label) if isinstance(label, Path) else label.is_file()
        return f"{suspect}/{part.name} is truncated, damaged or missing" if there else None
    return part


def inventory(folder: Location, layout: Layout, thorough: bool = True) -> Inventory:
    """Check each part of a folder.

    Without `thorough`, the large files are checked by their size alone.
    """
    names, outdated = _settled_names(folder / "fits")
    orphans = names_in(folder / layout.name) - names
    parts = [Part(folder, name, layout) for name in sorted(names)]
    with ThreadPoolExecutor(8) as threads:
        found = dict(
            zip(parts, threads.map(partial(_checked, thorough=thorough), parts), strict=True)
        )
    sound = [part for part in found.values() if isinstance(part, Part)]
    replaced = {name for part in sound for name in part.note["replaces"]}
    return Inventory(
        [part for part in sound if part.name not in replaced],
        {k: why for k, why in found.items() if isinstance(why, str) and k.name not in replaced},
        [Part(folder, name, layout) for name in sorted(orphans | (replaced & names))],
        outdated or None in found.values(),
    )

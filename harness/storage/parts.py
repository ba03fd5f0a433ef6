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
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from analysis.results import ERRORS, FITS, STORED_ESTIMATES, upgraded
from harness.storage.files import write_atomically


@dataclass(frozen=True)
class Layout:
    """Results are in the folder `name`, with a row group for each value of the `keys`."""

    name: str
    schema: pa.Schema
    keys: tuple[str, ...]


STUDY = Layout("errors", ERRORS, ("dgp", "estimator", "exposure", "outcome", "group", "target"))
TABLE = Layout("estimates", STORED_ESTIMATES, ("estimator",))


@dataclass(frozen=True)
class Part:
    folder: Path
    name: str
    layout: Layout

    @property
    def fits_path(self) -> Path:
        return self.folder / "fits" / self.name

    @property
    def results_path(self) -> Path:
        return self.folder / self.layout.name / self.name

    def fits(self, columns: Sequence[str] | None = None) -> pa.Table:
        with pq.ParquetFile(self.fits_path, page_checksum_verification=True) as file:
            table = file.read(columns).replace_schema_metadata()
        return upgraded(table, FITS) if columns is None else table

    def results(self) -> pa.Table:
        with pq.ParquetFile(self.results_path) as file:
            return upgraded(file.read(), self.layout.schema)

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


def write_part(
    folder: Path, layout: Layout, fits: pa.Table, results: pa.Table, replaces: Sequence[Part] = ()
) -> Part:
    """Write fits and their results as a new part, and remove those that it `replaces`.

    Row groups follow the layout's keys, so that a reader of one key skips the others.
    """
    part = Part(folder, f"part-{uuid.uuid4().hex[:16]}.parquet", layout)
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
    try:
        labelled = fits.cast(FITS).replace_schema_metadata({"lagbench": json.dumps(note)})
        write_atomically(part.fits_path, encode(labelled))
    except OSError:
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


def _names(folder: Path) -> set[str]:
    """List a folder until two listings agree.

    A listing that overlaps a merge can miss both the old files and the new one.
    """
    before = None
    while (names := {path.name for path in folder.glob("[!._]*")}) != before:
        before = names
    return names


def _checksum(path: Path) -> int:
    value = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 22):
            value = zlib.crc32(chunk, value)
    return value


def inventory(folder: Path, layout: Layout, thorough: bool = True) -> Inventory:
    """Check each part of a folder.

    Without `thorough`, the large files are checked by their size alone.
    """
    names, outdated = _names(folder / "fits"), False
    orphans = {path.name for path in (folder / layout.name).glob("[!._]*")} - names
    sound, damaged, replaced = [], {}, set()
    for part in (Part(folder, name, layout) for name in sorted(names)):
        suspect = part.fits_path
        try:
            note = json.loads(pq.read_schema(suspect).metadata[b"lagbench"])
            part.fits()
            suspect = part.results_path
            whole = suspect.stat().st_size == note["size"]
            if not whole or (thorough and _checksum(suspect) != note["crc32"]):
                raise ValueError
        except PermissionError:
            raise
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
            # A running study may have merged it away since the listing.
            if os.path.lexists(part.fits_path):
                damaged[part] = f"{suspect.relative_to(folder)} is truncated, damaged or missing"
            else:
                outdated = True
        else:
            sound.append(part)
            replaced.update(note["replaces"])
    return Inventory(
        [part for part in sound if part.name not in replaced],
        {part: why for part, why in damaged.items() if part.name not in replaced},
        [Part(folder, name, layout) for name in sorted(orphans | (replaced & names))],
        outdated,
    )

"""The column `inputs`: the files that users' code read for a fit, beyond those in its identity.

It is JSON: a list of objects with `of` ("dgp" or "estimator"), `name`, `path` and `hash`. A null
hash marks a file that the code wrote. That one is its own, such as a cache, and is no input.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from analysis.results import Status
from harness.spec.plugins.watching import Opened, file_hash
from harness.storage.parts import Part

COLUMNS = ["dgp", "estimator", "status", "inputs"]

Reader = tuple[str, str]
"""Whether a "dgp" or an "estimator" read a file, and its name."""


def encoded(of_dgp: Sequence[Opened], of_estimator: Sequence[Opened]) -> str:
    each = {"dgp": of_dgp, "estimator": of_estimator}
    return json.dumps([{"of": kind, **file._asdict()} for kind in each for file in each[kind]])


def _files(fits: pa.Table) -> Iterator[tuple[Reader, Opened]]:
    """Those of the successful fits. Failures are tried again, perhaps after mending a file."""
    rows = fits.filter((pc.field("status") == Status.OK.value) & (pc.field("inputs") != "[]"))
    for row in rows.group_by(COLUMNS, use_threads=False).aggregate([]).to_pylist():
        for entry in json.loads(row["inputs"]):
            kind = entry.pop("of")
            yield (kind, row[kind]), Opened(**entry)


def _line(reader: Reader, file: Opened, change: str) -> str:
    return f"{file.name}, which the {reader[0]} {reader[1]!r} reads, {change}"


class Inputs:
    """The contents that each DGP and estimator has read of each file."""

    def __init__(self, tables: Iterable[pa.Table] = ()) -> None:
        self._read = defaultdict[tuple[Reader, str], dict[str, Opened]](dict)
        self._written: set[tuple[Reader, str]] = set()
        self._doubled: set[tuple[Reader, str]] = set()
        for fits in tables:
            self.add(fits)

    @classmethod
    def of(cls, parts: Iterable[Part]) -> "Inputs":
        return cls(part.fits(COLUMNS) for part in parts)

    def add(self, fits: pa.Table) -> None:
        for reader, file in _files(fits):
            if not file.hash:
                self._written.add((reader, file.path))
                continue
            contents = self._read[reader, file.name]
            contents[file.hash] = file
            self._doubled |= {(reader, file.name)} if len(contents) > 1 else set()

    def _inputs(self, keys: Iterable[tuple[Reader, str]]) -> Iterator[tuple[Reader, Opened]]:
        for reader, name in keys:
            files = self._read[reader, name].values()
            if not any((reader, file.path) in self._written for file in files):
                yield reader, next(iter(files))

    def conflicts(self) -> list[str]:
        """A line for each file of which the fits have read several contents."""
        return [_line(*pair, "has changed") for pair in self._inputs(sorted(self._doubled))]

    def changes(self, readers: Collection[Reader], on_other_nodes: bool = False) -> list[str]:
        """A line for each of these readers' files that is now otherwise on this machine.

        One that is not here may be `on_other_nodes`, where the fits that read it show any change.
        """
        lines = []
        for reader, file in self._inputs(key for key in self._read if key[0] in readers):
            now = file_hash(Path(file.name)) or file_hash(Path(file.path))
            if now != file.hash and (now or not on_other_nodes):
                lines.append(_line(reader, file, "has changed" if now else "is gone"))
        return lines


class ChangedInput(Exception):
    """A fit has read another content of a file than the fits that it would be pooled with."""

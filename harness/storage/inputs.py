"""The column `inputs`: the files that users' code read for a fit, beyond those in its identity.

It is JSON: a list of objects with `of` ("dgp" or "estimator"), `name`, `path` and `hash`. A null
hash marks a file that the code wrote. Such a file, a cache for example, is not an input.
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
    files = {"dgp": of_dgp, "estimator": of_estimator}
    return json.dumps([{"of": kind, **file._asdict()} for kind in files for file in files[kind]])


def _files(fits: pa.Table) -> Iterator[tuple[Reader, Opened]]:
    """The files that successful fits opened. Failures are retried, perhaps with a mended file."""
    rows = fits.filter((pc.field("status") == Status.OK.value) & (pc.field("inputs") != "[]"))
    for row in rows.group_by(COLUMNS, use_threads=False).aggregate([]).to_pylist():
        for entry in json.loads(row["inputs"]):
            kind = entry.pop("of")
            yield (kind, row[kind]), Opened(**entry)


def _line(reader: Reader, file: Opened, change: str) -> str:
    return f"{file.name}, which the {reader[0]} {reader[1]!r} reads, {change}"


class Inputs:
    """The versions of each file, by hash, that each DGP and estimator has read."""

    def __init__(self, tables: Iterable[pa.Table] = ()) -> None:
        self._read = defaultdict[tuple[Reader, str], dict[str, Opened]](dict)
        self._written: set[tuple[Reader, str]] = set()
        self._conflicting: set[tuple[Reader, str]] = set()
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
            if len(contents) > 1:
                self._conflicting.add((reader, file.name))

    def _inputs(self, keys: Iterable[tuple[Reader, str]]) -> Iterator[tuple[Reader, Opened]]:
        for reader, name in keys:
            files = self._read[reader, name].values()
            if not any((reader, file.path) in self._written for file in files):
                yield reader, next(iter(files))

    def read_by(self, reader: Reader) -> list[str]:
        return [file.name for _, file in self._inputs(k for k in self._read if k[0] == reader)]

    def conflicts(self) -> list[str]:
        """A line for each file of which the fits have read several versions."""
        return [_line(*pair, "has changed") for pair in self._inputs(sorted(self._conflicting))]

    def changes(self, readers: Collection[Reader], on_other_nodes: bool = False) -> list[str]:
        """A line for each of these readers' files that has changed or gone on this machine.

        With `on_other_nodes`, a missing file passes: the fits that read it there reveal any change.
        """
        lines = []
        for reader, file in self._inputs(key for key in self._read if key[0] in readers):
            current = file_hash(Path(file.name)) or file_hash(Path(file.path))
            if current != file.hash and (current or not on_other_nodes):
                lines.append(_line(reader, file, "has changed" if current else "is gone"))
        return lines

    def stale(self, estimators: Iterable[str]) -> dict[str, str]:
        """For each of these that has read a file that has changed since, a line about that."""
        changes = ((name, self.changes([("estimator", name)])) for name in estimators)
        return {name: lines[0] for name, lines in changes if lines}


class ChangedInput(Exception):
    """A fit has read a different version of a file from the fits that it would be pooled with."""

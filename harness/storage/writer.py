"""Saving fits as they finish, for a study and for a fit to a table alike."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from analysis.results import FITS, Status
from harness.storage.files import TEMPORARY, write_atomically
from harness.storage.parts import Inventory, Layout, Part, encode, write_part

FLUSH_SECONDS = 3.0
SMALL_PART = 8 << 20
_FLUSH_BYTES = 16 << 20


def keys_of(table: pa.Table) -> list[tuple[str, str, int]]:
    return list(
        zip(*(table[k].to_pylist() for k in ("dgp", "estimator", "replicate")), strict=True)
    )


class Writer:
    """Buffers rows and writes them as parts. Its owner must hold the folder's lock."""

    def __init__(
        self, folder: Path, layout: Layout, found: Inventory, say: Callable[[str], None]
    ) -> None:
        self.folder, self.layout, self.parts = folder, layout, found.sound
        self._fits: list[pa.Table] = []
        self._results: list[pa.Table] = []
        self._since, self._bytes, self.seconds = 0.0, 0, 0.0
        for name in ("fits", layout.name):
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
        for path in (part.fits_path, part.results_path):
            if path.exists():
                path.replace(self._aside(f"{path.parent.name}-{path.name}"))

    def withdraw(self, wanted: Callable[[pa.Table], np.ndarray]) -> None:
        """Remove the fits for which `wanted(fits)` is true. The rows of failures are set aside."""
        for index, part in enumerate(self.parts):
            fits = part.fits()
            if not (going := wanted(fits)).any():
                continue
            if failed := fits.filter(going).filter(pc.field("status") != Status.OK.value):
                write_atomically(self._aside(f"failed-{part.name}"), encode(failed))
            fits, results = fits.filter(~going), part.results()
            kept = set(keys_of(fits))
            results = results.filter(pa.array([k in kept for k in keys_of(results)], pa.bool_()))
            self.parts[index] = write_part(self.folder, self.layout, fits, results, [part])

    def add(self, fits: pa.Table, results: pa.Table) -> None:
        if not self._fits:
            self._since = time.monotonic()
        self._fits.append(fits.cast(FITS))
        self._results.append(results.cast(self.layout.schema))
        self._bytes += fits.nbytes + results.nbytes

    def flush_if_due(self) -> None:
        if self._bytes > _FLUSH_BYTES or time.monotonic() - self._since > FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        if self._fits:
            start = time.monotonic()
            fits, results = pa.concat_tables(self._fits), pa.concat_tables(self._results)
            self.parts.append(write_part(self.folder, self.layout, fits, results))
            self._fits, self._results, self._bytes = [], [], 0
            self.seconds += time.monotonic() - start

    def compact(self) -> None:
        """Merge small parts, of which a slow study writes one every few seconds."""
        group: list[Part] = []
        sizes = {part: _unpacked_size(part) for part in self.parts}
        small = [part for part in self.parts if sizes[part] < SMALL_PART]
        for part in small:
            group.append(part)
            if part is small[-1] or sum(sizes[member] for member in group) > 2 * SMALL_PART:
                if len(group) > 1:
                    fits = pa.concat_tables(member.fits() for member in group)
                    results = pa.concat_tables(member.results() for member in group)
                    self.parts.append(write_part(self.folder, self.layout, fits, results, group))
                    self.parts = [other for other in self.parts if other not in group]
                group = []


def _unpacked_size(part: Part) -> int:
    files = [pq.read_metadata(path) for path in (part.fits_path, part.results_path)]
    return sum(f.row_group(i).total_byte_size for f in files for i in range(f.num_row_groups))

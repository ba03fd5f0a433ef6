"""Reading a study's folder, even while its run goes on."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem

from analysis.results import ERRORS, FITS, KEY, TRUTH, Results, Status, upgraded
from dgps import InputError
from harness.storage.files import exists
from harness.storage.location import Location, locate
from harness.storage.lock import is_running, write_held
from harness.storage.manifest import NAME, Manifest, identity, read_manifest
from harness.storage.parts import (
    SMALL_PART,
    STUDY,
    UNREADABLE,
    Inventory,
    Part,
    encode,
    inventory,
    is_store_failure,
    key_set,
    read_parquet,
)
from harness.storage.remote import Remote

_READING_ATTEMPTS = 1000
_TRUTH = "truth.parquet"


@dataclass
class Stored:
    """What the folder holds of one estimator on one DGP."""

    succeeded: list[int] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)
    seconds: float = 0.0


Holdings = defaultdict[tuple[str, str], Stored]


def _by_pair(part: Part) -> list[dict[str, Any]]:
    """A part's replicates and total seconds, by DGP, estimator, fingerprint and status."""
    keys = ["dgp", "estimator", "fingerprint", "status"]
    table = part.fits([*keys, "replicate", "seconds"]).group_by(keys, use_threads=False)
    return list(table.aggregate([("replicate", "list"), ("seconds", "sum")]).to_pylist())


def _belongs(group: Mapping[str, Any], manifest: Manifest) -> bool:
    dgp, name = group["dgp"], group["estimator"]
    known = dgp in manifest["dgps"] and name in manifest["estimators"]
    return known and group["fingerprint"] == identity(manifest, dgp, name)


def _holdings(groups: Iterable[Mapping[str, Any]]) -> Holdings:
    holdings = Holdings(Stored)
    for group in groups:
        stored = holdings[group["dgp"], group["estimator"]]
        if group["status"] == Status.OK:
            stored.succeeded += group["replicate_list"]
            stored.seconds += group["seconds_sum"]
        else:
            stored.failed += group["replicate_list"]
    return holdings


def _omit_repeats(contents: Inventory) -> None:
    """Keep one copy of each fit: a success if there is one, and then that of the larger part.

    A part that holds only repeats is marked as damaged. Any other keeps its remaining fits.
    """
    tables = {part: part.fits([*KEY, "status"]) for part in contents.sound}
    parts = sorted(tables, key=lambda part: -len(tables[part]))
    frames = (tables[part].to_pandas().assign(part=k) for k, part in enumerate(parts))
    fits = pd.concat(frames, ignore_index=True)
    fits = fits.iloc[np.argsort(fits.status != Status.OK, kind="stable")]
    for number, repeats in fits[fits.duplicated(KEY)].groupby("part"):
        place = contents.sound.index(part := parts[number])
        if len(repeats) == len(tables[part]):
            contents.damaged[contents.sound.pop(place)] = (
                f"fits/{part.name} repeats fits of another file"
            )
        else:
            contents.sound[place] = replace(part, omitted=key_set(repeats))


def scan_folder(
    folder: Location, manifest: Manifest, thorough: bool = True
) -> tuple[Inventory, Holdings]:
    """A study's parts, and the fits that they hold of each DGP and estimator.

    A part with fits of another identity, or only with fits held already, counts as damaged.
    """
    contents, groups = inventory(folder, STUDY, thorough), []
    for part in list(contents.sound):
        pairs = _by_pair(part)
        if all(_belongs(group, manifest) for group in pairs):
            groups += pairs
        else:
            contents.damaged[part] = f"fits/{part.name} belongs to another study"
            contents.sound.remove(part)
    holdings = _holdings(groups)
    replicates = (stored.succeeded + stored.failed for stored in holdings.values())
    if any(len(set(numbers)) < len(numbers) for numbers in replicates):
        _omit_repeats(contents)
        holdings = _holdings(group for part in contents.sound for group in _by_pair(part))
    return contents, holdings


def read_truth(folder: Location) -> pa.Table | None:
    try:
        return upgraded(read_parquet((folder / _TRUTH).read_bytes()), TRUTH)
    except UNREADABLE as error:
        if is_store_failure(error):
            raise
        return None


def write_truth(folder: Location, truth: pa.Table) -> None:
    write_held(folder, folder / _TRUTH, encode(truth))


def _errors(parts: Sequence[Part], fits: Sequence[pa.Table], copies: bool) -> ds.Dataset:
    """The parts' errors, as a lazy dataset that stays readable if a run replaces some files.

    A run may replace small files and those with failures, so these are memory-mapped, which keeps a
    deleted file readable. A bucket has no such mapping, and on Windows one would stop the run.
    There they are read into memory now, if `copies`.
    """
    form, fragments = ds.ParquetFileFormat(page_checksum_verification=True), []
    for part, table in zip(parts, fits, strict=True):
        path = part.results_path
        failures = pc.any(pc.not_equal(table["status"], Status.OK.value))
        replaceable = failures.as_py() or part.note["size"] < SMALL_PART
        if part.omitted:
            fragments.append(form.make_fragment(pa.py_buffer(encode(part.results()))))
        elif replaceable and isinstance(path, Path) and os.name == "posix":
            with pa.memory_map(str(path)) as file:
                fragments.append(form.make_fragment(file.read_buffer()))
        elif replaceable and copies:
            fragments.append(form.make_fragment(pa.py_buffer(path.read_bytes())))
        elif isinstance(path, Remote):
            with path.client() as client:
                fragments.append(form.make_fragment(path.key, client, file_size=part.note["size"]))
        else:
            fragments.append(form.make_fragment(str(path.absolute()), LocalFileSystem()))
    return ds.FileSystemDataset(fragments, ERRORS, form)


def _snapshot(folder: Location, thorough: bool) -> Results | None:
    """The folder at one moment, or None if a run changed it under the reader."""
    manifest = read_manifest(folder)
    if (truth := read_truth(folder)) is None:
        if exists(folder / "scores.parquet"):
            raise InputError(f"{folder} holds an entry; `lagbench leaderboard` reads it.")
        raise InputError(
            f"{folder}/truth.parquet is damaged or missing; run the study again to mend it."
        )
    try:
        contents, holdings = scan_folder(folder, manifest, thorough)
        tables = [part.fits().cast(FITS) for part in contents.sound]
        errors = _errors(contents.sound, tables, copies=thorough and is_running(folder))
    except FileNotFoundError:
        return None
    if contents.outdated or read_manifest(folder) != manifest:
        return None
    asked = {(dgp, name) for dgp, names in manifest["replicates"].items() for name in names}
    if not holdings.keys() <= asked:
        raise InputError(f"{folder / NAME} is damaged: its replicates are not those of its fits.")
    fits = pa.concat_tables([FITS.empty_table(), *tables])
    return Results(manifest, truth, fits, errors, tuple(contents.damaged.values()))


def open_results(folder: str | Path, thorough: bool = True) -> Results:
    """Read a study's folder as it is now, without changing it. The study may go on running.

    Parameters
    ----------
    folder : str or Path
        The results folder, on disk or as "s3://BUCKET/FOLDER".
    thorough : bool, default True
        Verify the checksums of the large files, and not only their sizes.

    Returns
    -------
    Results

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> harness.open_results(done.folder).fits["status"].to_pylist()
    ['ok', 'ok']
    """
    location = locate(folder)
    for _ in range(_READING_ATTEMPTS):
        if results := _snapshot(location, thorough):
            return results
    raise InputError(f"the files in {location} keep changing; try again when its run has ended.")

"""Replacing a table's stored fits, so that nothing goes before its replacement is whole.

The new fits are made in a hidden copy of the store, which then takes its place.
"""

import json
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from harness.storage.parts import TABLE, inventory

_COPY, _STORE = ".replacement", ("fits", TABLE.name)
_OF_ESTIMATORS = {"estimators", "estimator", "engine", "timeout", "gpu_fraction"}


def store_for(folder: Path, replaces: bool, kept: Iterable[str] = ()) -> Path:
    """Where the fits go: the folder itself, or if it `replaces` some, the copy, which resumes.

    A copy that another replacement left may lack the fits with the `kept` fingerprints.
    """
    copy = folder / _COPY
    parts = inventory(copy, TABLE).sound if replaces else ()
    held = {key for part in parts for key in part.fits()["fingerprint"].to_pylist()}
    if not (replaces and held.issuperset(kept)):
        shutil.rmtree(copy, ignore_errors=True)
    if not replaces:
        return folder
    if not copy.exists():
        shutil.rmtree(begun := folder / f"{_COPY}-begun", ignore_errors=True)
        begun.mkdir()
        for name in (name for name in _STORE if (folder / name).exists()):
            shutil.copytree(folder / name, begun / name)
        begun.rename(copy)
    return copy


def promote(folder: Path, store: Path) -> None:
    """Call it once the tables are published. If it is cut short, some fits are only done again."""
    if store == folder:
        return
    for name in _STORE:
        shutil.rmtree(folder / name, ignore_errors=True)
    for name in reversed(_STORE):
        (store / name).rename(folder / name)
    shutil.rmtree(store)


def other_question(earlier: Mapping[str, Any], record: Mapping[str, Any]) -> list[str]:
    """Why an `earlier` record is of another table or model, by their hashes `asked`; or nothing."""
    if earlier.get("asked") == record["asked"]:
        return []
    if "asked" not in earlier:
        return ["an earlier release of lagbench fitted them, under other defaults"]
    old, new = earlier["model"], record["model"]
    return [
        f"{key}: stored {json.dumps(old.get(key))}, now {json.dumps(new.get(key))}"
        for key in old | new
        if key not in _OF_ESTIMATORS and old.get(key) != new.get(key)
    ] or ["they are of other data, or of other rows"]

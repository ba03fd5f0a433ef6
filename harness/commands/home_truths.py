"""Which methods a plasmode truth favours: those "at home", whose own model was fitted to get it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from estimators.composition.groups_and_outcomes import KEYS
from estimators.registry import BUILT_IN, preset
from estimators.regression.df_settings import DF_SETTINGS
from harness.spec.study import components
from harness.storage.fit_folder import RECORD, read_record
from harness.storage.location import Location
from harness.storage.migration import is_built_in

TRUTHS = "truths"
"""The folder, within the study's, of the fits that give the truths."""

_BUDGET = {"epochs", "learning_rate", "final_learning_rate", "batch_fraction", "members"}
_BUDGET |= {"form", "nodes", "burn", "iterations", "thin", "chains", "attempts"}
_INTERVALS = {"laplace", "linearised", "linearised_precision"}
_IGNORED_SETTINGS = {*_BUDGET, *_INTERVALS, *DF_SETTINGS, *KEYS, "noise"}
"""Settings that leave a method with the same family of surfaces."""


def _same_method(record: Mapping[str, Any], source: Mapping[str, Any]) -> bool:
    """Whether two estimators fit the same family of surfaces.

    One class must extend the other, and their shared settings agree. An ensemble matches if any of
    its members does.
    """
    if members := record.get("members"):
        return any(_same_method(member, source) for member in members.values())
    if not is_built_in(record):
        return False
    first, second = (type(preset(x["use"], x["settings"])) for x in (record, source))
    shared = (record["settings"].keys() & source["settings"].keys()) - _IGNORED_SETTINGS
    agree = all(record["settings"][key] == source["settings"][key] for key in shared)
    return agree and (issubclass(first, second) or issubclass(second, first))


def _source_record(name: str, study: Mapping[str, Any], folder: Location) -> Mapping[str, Any]:
    """The description of the estimator `name` as it was fitted to give a truth.

    A merged folder has no `truths/`, so there the study's estimator of that name stands in.
    """
    if isinstance(folder, Path) and (folder / TRUTHS / RECORD).exists():
        records = read_record(folder / TRUTHS)["estimators"]
    else:
        records = study["estimators"]
    (default,) = components("estimator", [name], {}, Path())
    return records[name] if records.get(name, {}).get("use") == default.use else default.describe()


def at_home(
    sources: Mapping[str, str], study: Mapping[str, Any], folder: Location
) -> set[tuple[str, str]]:
    """The pairs of a truth and a method at home on it. `sources` names who gave each truth."""
    # A stored name could be a plug-in's path, and a report runs no such code.
    built_in = {dgp: name for dgp, name in sources.items() if name in BUILT_IN}
    records = {dgp: _source_record(name, study, folder) for dgp, name in built_in.items()}
    return {
        (dgp, name)
        for dgp, source in records.items()
        for name, record in study["estimators"].items()
        if _same_method(record, source)
    }


def table_cautions(folder: Location) -> list[str]:
    """Those about the user's table, from the fit that gave the truths."""
    has_fit = isinstance(folder, Path) and (folder / TRUTHS / RECORD).exists()
    return list(read_record(Path(str(folder), TRUTHS))["cautions"]) if has_fit else []

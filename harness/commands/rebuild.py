"""Rebuilding the references that the package ships: `make references` runs this file."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.measures.summary import Summary
from dgps import InputError
from harness.commands.run import run
from harness.spec.scenarios import build_scenario
from harness.spec.seeds import fingerprint
from harness.spec.study import Study, load_study
from harness.storage.manifest import NAME
from harness.storage.references import Scored, Suite
from harness.storage.study_folder import open_results


def _records(study: Study) -> dict[str, Any]:
    """The records that the suite's references should have."""
    return {
        "dgps": {dgp.name: build_scenario(dgp, study.file)[0].describe() for dgp in study.dgps},
        "estimators": {m.name: m.with_engine("native").describe() for m in study.estimators},
    }


def _still_valid(study: Study, records: dict[str, Any], folder: Path) -> Scored | None:
    """The results in a folder of references that a new run would not change."""
    if not (folder / NAME).exists():
        return None
    old = Scored.read(folder)
    if (old.study["seed"], old.replicates) != (study.file.seed, study.file.replicates):
        return None
    dgps, methods = (old.same(kind, records) for kind in ("dgps", "estimators"))
    retuned = [name for name in old.names if name in records["estimators"] and name not in methods]
    if retuned and set(study.file.sealed) & set(dgps):
        raise InputError(
            f"a default of {retuned[0]} has changed: raise its version, which also draws the "
            "sealed scenarios anew."
        )
    return old.only(dgps, {name: name for name in methods})


def _with_method(old: Scored | None, new: Scored, records: dict[str, Any], count: int) -> Scored:
    """Add one method's `new` results, in place of any `old` ones in the same scenarios."""
    parts = [new] if old is None else [old, new]
    held = {name for part in parts for name in part.names}
    estimators = {name: record for name, record in records["estimators"].items() if name in held}
    asked = {dgp: dict.fromkeys(estimators, count) for dgp in records["dgps"]}
    study = new.study | {"dgps": records["dgps"], "estimators": estimators, "replicates": asked}
    rows = pd.concat([part.scores for part in parts]).query("replicate < @count")
    rows = rows.drop_duplicates(["dgp", "estimator", "replicate"], keep="last")
    curves = pd.concat([part.curves for part in parts])
    return Scored(study, rows, curves.drop_duplicates(["dgp", "estimator"], keep="last"))


def save(suite: Suite, name: str, results_folder: Path, file: Path, into: Path) -> None:
    """Add to the references `into` one method's results, from a run of the suite's `file`."""
    study, results = load_study(file), open_results(results_folder)
    records = _records(study)
    alone = dict(results.study) | {"estimators": {name: results.study["estimators"][name]}}
    new = Scored.of(Summary(replace(results, study=alone)), suite)
    if new.same("estimators", records) != [name]:
        raise InputError(f"{results_folder} has another {name} than {file}.")
    new = new.only(new.same("dgps", records), {name: name})
    old = _still_valid(study, records, into)
    _with_method(old, new, records, study.file.replicates).write(into)


def rebuild(suite: Suite, folder: Path, file: Path | None = None, into: Path | None = None) -> None:
    """Run under `folder` what the references lack, and save each method as it finishes."""
    file, into = file or suite.file, into or suite.folder
    records = _records(study := load_study(file))
    old = _still_valid(study, records, into)
    counts = {} if old is None else old.scores.groupby(["dgp", "estimator"]).size().to_dict()
    # A changed method or a sealed scenario that was drawn anew cannot join its earlier fits.
    parts = [record["fingerprint"] for kind in records.values() for record in kind.values()]
    folder = folder / f"{suite.study}-{fingerprint(parts)[:8]}"
    for name in records["estimators"]:
        dgps = [k for k in records["dgps"] if counts.get((k, name), 0) < study.file.replicates]
        if not dgps:
            continue
        if run(file, folder, estimators=[name], dgps=dgps, report=False).exit_status:
            raise InputError(f"the references must be whole, and {folder} lacks fits of {name}.")
        save(suite, name, folder, file, into)
        print(f"Saved {name} among the references of suite {suite.number}.")
    print(f"The references of suite {suite.number} are up to date.")


if __name__ == "__main__":
    for each_suite in Suite.all().values():
        rebuild(each_suite, Path(sys.argv[1]))

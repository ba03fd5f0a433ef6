"""Rebuilding the references that the package ships: `make references` runs this file."""

import sys
from pathlib import Path

import pandas as pd

from analysis.measures.leaderboard import scores
from analysis.measures.summary import Summary
from dgps import InputError
from harness.commands.run import run
from harness.spec.scenarios import build_scenario
from harness.spec.study import BUILT_IN, Study, load_study
from harness.storage.manifest import NAME
from harness.storage.references import HOME, SUITE, References
from harness.storage.study_folder import open_results


def _current(study: Study, folder: Path) -> tuple[References | None, list[str]]:
    """The references in a folder, and the estimators whose scores there would not change."""
    if not (folder / NAME).exists():
        return None, []
    old = References.read(folder)
    scenarios = {dgp.name: build_scenario(dgp, study.file)[0].describe() for dgp in study.dgps}
    if (
        (old.study["seed"], old.replicates) != (study.file.seed, study.file.replicates)
        or old.study["dgps"].keys() != scenarios.keys()
        or not all(old.has("dgps", name, record) for name, record in scenarios.items())
    ):
        return None, []
    records = {method.name: method.with_engine("native").describe() for method in study.estimators}
    return old, [name for name, record in records.items() if old.has("estimators", name, record)]


def rebuild(folder: Path, into: Path = HOME, suite: Path = BUILT_IN / f"{SUITE}.toml") -> None:
    """Run in `folder` the estimators whose references are missing or outdated, and save them."""
    study = load_study(suite)
    old, current = _current(study, into)
    names = [method.name for method in study.estimators]
    dgps = [dgp.name for dgp in study.dgps]
    if not (outdated := [name for name in names if name not in current]):
        print("The references are up to date.")
        return
    if run(suite, folder, estimators=outdated, report=False).exit_status:
        raise InputError(f"the references must be whole, and {folder} has failed or missing fits.")
    results = open_results(folder)
    record, rows = dict(results.study), scores(Summary(results))
    wanted = rows.dgp.isin(dgps) & rows.estimator.isin(outdated)
    rows = rows[wanted & (rows.replicate < study.file.replicates)]
    described = record["estimators"]
    if old:
        rows = pd.concat([old.scores[old.scores.estimator.isin(current)], rows])
        record = dict(old.study)
        described = described | {name: old.study["estimators"][name] for name in current}
    record["dgps"] = {name: record["dgps"][name] for name in dgps}
    record["estimators"] = {name: described[name] for name in names}
    record["replicates"] = {name: dict.fromkeys(names, study.file.replicates) for name in dgps}
    References(record, rows).write(into)


if __name__ == "__main__":
    rebuild(Path(sys.argv[1]))

"""Rebuilding the references that the package ships: `make references` runs this file."""

import sys
from pathlib import Path

from analysis.measures.leaderboard import scores
from analysis.measures.summary import Summary
from dgps import InputError
from harness.commands.run import run
from harness.spec.study import BUILT_IN, load_study
from harness.storage.references import HOME, SUITE, References
from harness.storage.study_folder import open_results


def rebuild(folder: Path, into: Path = HOME, suite: Path = BUILT_IN / f"{SUITE}.toml") -> None:
    """Do the suite's fits that `folder` lacks, and save their scores as the references."""
    if run(suite, folder, report=False).exit_status:
        raise InputError(f"the references must be whole, and {folder} has failed or missing fits.")
    study, results = load_study(suite), open_results(folder)
    record, rows = dict(results.study), scores(Summary(results))
    for kind in ("dgps", "estimators"):
        record[kind] = {item.name: record[kind][item.name] for item in getattr(study, kind)}
    kept = rows.dgp.isin(record["dgps"]) & rows.estimator.isin(record["estimators"])
    References(record, rows[kept & (rows.replicate < study.file.replicates)]).write(into)


if __name__ == "__main__":
    rebuild(Path(sys.argv[1]))

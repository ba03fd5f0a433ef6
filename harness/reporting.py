"""A results folder's report and status."""

from pathlib import Path
from typing import Any

import pandas as pd

from analysis import applied_report, findings, tables
from analysis.degradation import degradation
from analysis.formats import Table
from analysis.paper import REPLICATES, PaperDesign
from analysis.report import write_report
from analysis.results import Results, Status
from analysis.summary import Summary
from dgps import InputError
from harness.applied.folder import RECORD, read_folder
from harness.scenarios import survey
from harness.store import is_running, open_results
from harness.study import BUILT_IN, load_study


def paper_design(results: Results) -> PaperDesign | None:
    """The DGPs and estimators in the folder that are set as in the paper's study of that name."""
    stored = results.study
    name = "main" if stored["name"] == "demo" else stored["name"]
    if name not in REPLICATES:
        return None
    study = load_study(BUILT_IN / f"{name}.toml")

    def same(record: dict[str, Any] | None, expected: dict[str, Any]) -> bool:
        keys = ("class", "source", "exposures", "boundary")
        if record is None or any(record.get(key) != expected.get(key) for key in keys):
            return False
        return bool(record["settings"].items() <= expected["settings"].items())

    dgps = [
        c.name
        for c in study.dgps
        if same(stored["dgps"].get(c.name), survey(c, study.file)[0].describe())
    ]
    estimators = [
        c.name for c in study.estimators if same(stored["estimators"].get(c.name), c.describe())
    ]
    return PaperDesign(name, dgps, estimators) if dgps and estimators else None


def report(folder: str | Path, *, single: str | Path | None = None, quiet: bool = False) -> Path:
    """Write `report/` from all the fits in a results folder, and return the path of its page.

    `single` is the folder of a single-exposure study to compare a joint one with.
    """
    if (Path(folder) / RECORD).exists():
        return _report_fit(Path(folder), single, quiet)
    results = open_results(folder)
    summary, alone, cautions = Summary(results), None, []
    if single is not None:
        alone = Summary(open_results(single))
        found = degradation(summary, alone)
        cautions = found.cautions
        if not found.ratios:
            problem = (
                f"{single} has no single-exposure DGP with a surface, a grid, settings and an "
                f"estimator in common with {folder}."
            )
            raise InputError("\n".join([problem, *cautions]))
    page = write_report(summary, Path(folder) / "report", alone, paper_design(results))
    if not quiet:
        cautions += findings.caveats(summary)
        print("\n".join(["", tables.terminal(summary), *cautions, f"Report: {page}"]))
    return page


def _report_fit(folder: Path, single: str | Path | None, quiet: bool) -> Path:
    if single is not None:
        raise InputError(f"--single is for a study, and {folder} holds a fit to a table.")
    applied = read_folder(folder)
    page = applied_report.write_applied_report(applied, folder / "report")
    if not quiet:
        print(f"{applied_report.terminal(applied)}\nReport: {page}")
    return page


def status(folder: str | Path, *, quiet: bool = False) -> pd.DataFrame:
    """For each DGP and estimator: the fits asked for, those stored by outcome, and the missing."""
    results = open_results(folder, thorough=False)
    fits = results.fits.select(
        ["dgp", "estimator", "replicate", "status", "seconds", "error"]
    ).to_pandas()
    cells, rows = dict(iter(fits.groupby(["dgp", "estimator"]))), []
    for dgp, estimators in results.study["replicates"].items():
        for name, asked in estimators.items():
            own = cells.get((dgp, name), fits[:0])
            counts = [int((own.status == outcome).sum()) for outcome in Status]
            missing = asked - int((own.replicate < asked).sum())
            engine = results.study["estimators"][name]["engine"]
            rows.append((dgp, name, engine, asked, *counts, missing, own.seconds.mean()))
    columns = ["dgp", "estimator", "engine", "asked", *map(str, Status), "missing", "seconds"]
    frame = pd.DataFrame(rows, columns=columns)
    if not quiet:
        missing = int(frame.missing.sum())
        state = "running" if is_running(Path(folder)) else "stopped" if missing else "finished"
        title = f"{results.study['name']}: {state}; {len(fits):,} fits stored, {missing:,} missing"
        text = [(*map(str, row[:-1]), f"{row[-1]:.3g}".replace("nan", "")) for row in rows]
        shown = [Table("status", title, "", columns, text, labels=3), tables.failures(fits)]
        print("\n\n".join([*(table.text() for table in shown if table.rows), *results.unreadable]))
    return frame

"""`lagbench status`: how far a study has got."""

from pathlib import Path

import pandas as pd

from analysis.render.formats import TextTable
from analysis.results import Status, asked_for
from analysis.study_report import tables
from harness.storage.location import locate
from harness.storage.lock import is_running
from harness.storage.study_folder import open_results


def status(folder: str | Path, *, quiet: bool = False) -> pd.DataFrame:
    """Count the fits of a study, which may still be running.

    Parameters
    ----------
    folder : str or Path
        The study's results folder.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    DataFrame
        A row for each DGP and estimator: its engine, the fits asked for, those stored as ok,
        failed or timeout, those missing, and their mean seconds.

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> harness.status(done.folder, quiet=True)[["estimator", "ok", "missing"]].values.tolist()
    [['pdlnm', 2, 0]]
    """
    results = open_results(folder, thorough=False)
    stored = ["dgp", "estimator", "replicate", "status", "seconds", "error"]
    fits = results.fits.select(stored).to_pandas()
    cells, rows = dict(iter(fits.groupby(["dgp", "estimator"]))), []
    for dgp, estimators in results.study["replicates"].items():
        for name in estimators:
            asked = asked_for(results.study, dgp, name)
            cell = cells.get((dgp, name), fits[:0])
            counts = [int((cell.status == kind).sum()) for kind in Status]
            missing = len(asked) - int(cell.replicate.isin(asked).sum())
            engine = results.study["estimators"][name]["engine"]
            rows.append((dgp, name, engine, len(asked), *counts, missing, cell.seconds.mean()))
    columns = ["dgp", "estimator", "engine", "asked", *map(str, Status), "missing", "seconds"]
    frame = pd.DataFrame(rows, columns=columns)
    if not quiet:
        missing = int(frame.missing.sum())
        state = "running" if is_running(locate(folder)) else "stopped" if missing else "finished"
        title = f"{results.study['name']}: {state}; {len(fits):,} fits stored, {missing:,} missing"
        text = [(*map(str, row[:-1]), f"{row[-1]:.3g}".replace("nan", "")) for row in rows]
        shown = [TextTable("status", title, "", columns, text, labels=3), tables.failures(fits)]
        print("\n\n".join([*(table.text() for table in shown if table.rows), *results.unreadable]))
    return frame

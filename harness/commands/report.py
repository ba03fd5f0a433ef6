"""`lagbench report`: the report of a study, of a fit, or of a sensitivity analysis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from analysis.fit_report.report import write_fit_report
from analysis.fit_report.terminal import terminal
from analysis.measures.degradation import degradation
from analysis.measures.design import Design
from analysis.measures.paper import REPLICATES, PaperDesign
from analysis.measures.repeats import repeated_datasets
from analysis.measures.summary import Summary
from analysis.render.document import Section
from analysis.render.formats import TextTable
from analysis.render.helpers import helpers
from analysis.results import Results
from analysis.search_report import power, tuning
from analysis.sensitivity_report import report as sensitivity_report
from analysis.study_report import factorial, findings, plasmode, tables
from analysis.study_report.report import write_report
from cluster.limits import available_cores
from dgps import InputError
from estimators.regression.df_settings import DF_SETTINGS
from harness.commands.home_truths import at_home, table_cautions
from harness.commands.ranking import Ranking, rank_folder
from harness.console import notebook
from harness.spec import markers
from harness.spec.measures import load_measures
from harness.spec.scenarios import build_scenario
from harness.spec.study import BUILT_IN, load_study
from harness.storage import prediction_folder, search_folder, sensitivity_folder
from harness.storage.files import edited_on_disk
from harness.storage.fit_folder import RECORD, read_folder
from harness.storage.location import Location, for_users, locate
from harness.storage.study_folder import open_results


def paper_design(results: Results) -> PaperDesign | None:
    """The DGPs and estimators in the folder that are set as in the paper's study of that name."""
    stored = results.study
    name = "main" if stored["name"] == "demo" else stored["name"]
    if name not in REPLICATES:
        return None
    study = load_study(BUILT_IN / f"{name}.toml")

    def same(record: dict[str, Any] | None, expected: dict[str, Any]) -> bool:
        keys = ("class", "source", "exposures", "boundary")
        if record is None or record.get("code"):
            return False
        if any(record.get(key) != expected.get(key) for key in keys):
            return False
        # The paper's data have no covariates.
        settings = {k: value for k, value in record["settings"].items() if k not in DF_SETTINGS}
        return bool(settings.items() <= expected["settings"].items())

    dgps = [
        c.name
        for c in study.dgps
        if same(stored["dgps"].get(c.name), build_scenario(c, study.file)[0].describe())
    ]
    estimators = [
        c.name for c in study.estimators if same(stored["estimators"].get(c.name), c.describe())
    ]
    return PaperDesign(name, dgps, estimators) if dgps and estimators else None


def report(
    folder: str | Path,
    *,
    single: str | Path | None = None,
    measures: Any = None,
    quiet: bool = False,
) -> Path | str:
    """Write `report/` from all that a results folder holds, without fitting anything.

    Parameters
    ----------
    folder : str or Path
        The folder of a study, of a fit, or of `sensitivity`, `tune` or `power`.
    single : str or Path, optional
        For a study with several exposures, the folder of a single-exposure one to compare with.
    measures : list or dict, optional
        Measures of your own: functions, or paths such as "measures.py" or "measures.py:name". Each
        is called as `f(estimate, truth)` for every fit, and returns a number or None. `truth` has
        `grid`, `lags`, `reference`, `cumulative` and `surface`; `estimate` has the last two, each
        with `value`, `lower`, `upper` and `se`. What an estimator does not give is None.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    Path or str
        The report's page, or its address in a bucket.

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> harness.report(done.folder, quiet=True).name
    'index.html'
    """
    with helpers(available_cores()):
        return _report(folder, single, load_measures(measures), quiet)


def _report(
    folder: str | Path, single: str | Path | None, user_measures: Any, quiet: bool
) -> Path | str:
    location = locate(folder)
    for record, what, write in (
        (RECORD, "a fit to a table", _report_fit),
        (sensitivity_folder.RECORD, "a sensitivity analysis", _report_sensitivity),
        (markers.TUNING, "a tuning", partial(_report_search, markers.TUNING, tuning)),
        (markers.POWER, "a power analysis", partial(_report_search, markers.POWER, power)),
    ):
        if isinstance(location, Path) and (location / record).exists():
            if single is not None or user_measures:
                flag = "--measures" if user_measures else "--single"
                raise InputError(f"{flag} is for a study, and {folder} holds {what}.")
            return write(location, quiet)
    if isinstance(location, Path) and (location / prediction_folder.RECORD).exists():
        files = " and ".join(prediction_folder.FILES)
        raise InputError(f"{folder} holds a prediction, which has no report beyond {files}.")
    results = open_results(folder)
    summary = Summary(results, user_measures)
    single_summary, cautions = None, []
    if single is not None:
        single_summary = Summary(open_results(single))
        comparison = degradation(summary, single_summary)
        cautions = comparison.cautions
        if not comparison.ratios:
            problem = (
                f"{single} has no single-exposure DGP with a surface, a grid, settings and an "
                f"estimator in common with {folder}."
            )
            raise InputError("\n".join([problem, *cautions]))
    return report_study(summary, location, single_summary, cautions, quiet)[0]


def report_study(
    summary: Summary,
    folder: Location,
    single: Summary | None = None,
    cautions: Sequence[str] = (),
    quiet: bool = False,
) -> tuple[Path | str, Ranking | None]:
    """Write a study's report and show its main tables. Returns its page, and any ranking.

    A study on the suite opens with the leaderboard, and a plasmode study with its advice.
    """
    for repeats in repeated_datasets(summary.fits, summary.study):
        raise InputError(repeats)
    opening = []
    if (sources := plasmode.sources(summary)) and summary.seconds:
        advice = plasmode.section(summary, at_home(sources, summary.study, folder))
        opening.append(replace(advice, cautions=table_cautions(folder)))
    ranking = rank_folder(summary, folder)
    ranked, boards = (ranking.sections(), ranking.standings.frames()) if ranking else ([], {})
    design = paper_design(summary.results)
    with edited_on_disk(folder / "report") as local:
        name = write_report(summary, local, single, design, [*opening, *ranked], boards).name
    page = for_users(folder / "report" / name)
    if not quiet:
        factored = Design(summary)
        truth_cautions = factorial.truth_remarks(factored)[1]
        ending = [*cautions, *findings.caveats(summary), *truth_cautions, f"Report: {page}"]
        if opening or ranked:
            show([*opening, *ranked[:1]], [tables.failures(summary.fits)], ending)
        elif factorial.is_large(factored):
            shown = [factorial.margins_table(factored), factorial.explained_table(factored)]
            show(
                [],
                [*shown, tables.failures(summary.fits)],
                [*factorial.findings(factored), *ending],
            )
        elif notebook.is_running():
            lines = [*findings.findings(summary, None), *ending]
            notebook.show([table.html() for table in tables.headline(summary)], lines)
        else:
            print("\n".join(["", tables.terminal(summary), *ending]))
    return page, ranking


def show(sections: Sequence[Section], further: Sequence[TextTable], ending: Sequence[str]) -> None:
    """Print the sections' tables and findings, or display them in a notebook."""
    exhibits = (*(exhibit for section in sections for exhibit in section.items), *further)
    shown = [exhibit for exhibit in exhibits if isinstance(exhibit, TextTable) and exhibit.rows]
    lines = [line for section in sections for line in (*section.points, *section.cautions)]
    if notebook.is_running():
        notebook.show([table.html() for table in shown], [*lines, *ending])
    else:
        print("\n".join(["", *(f"{table.text()}\n" for table in shown), *lines, *ending]))


def _report_fit(folder: Path, quiet: bool) -> Path:
    applied = read_folder(folder)
    page = write_fit_report(applied, folder / "report")
    if not quiet:
        print(f"{terminal(applied)}\nReport: {page}")
    return page


def _report_sensitivity(folder: Path, quiet: bool) -> Path:
    refits = sensitivity_folder.read_folder(folder)
    page = sensitivity_report.write_sensitivity_report(refits, folder / "report")
    if not quiet:
        print(f"{sensitivity_report.terminal(refits)}\nReport: {page}")
    return page


def _report_search(marker: str, reporter: Any, folder: Path, quiet: bool) -> Path:
    record = search_folder.read_record(folder, marker)
    page: Path = reporter.write_report(record, folder / "report")
    if not quiet:
        print(f"{reporter.terminal(record)}\nReport: {page}")
    return page

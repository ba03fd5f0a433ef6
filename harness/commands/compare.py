"""`lagbench compare`: one method on a suite, ranked against the references."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from analysis.measures.summary import Summary
from analysis.study_report import findings, tables
from dgps.settings import InputError, unknown
from estimators import get_estimator
from estimators.composition.groups_and_outcomes import has_noise
from harness.commands.ranking import rank_folder
from harness.commands.report import report_study, show
from harness.commands.run import run
from harness.console.progress import say
from harness.questions.fitting import run_fits
from harness.questions.scoring import Scoring
from harness.questions.threads import one_thread
from harness.spec.components import Component
from harness.spec.engines import refusal_as_asked
from harness.spec.model import listed
from harness.spec.scenarios import build_scenario
from harness.spec.study import Study, load_study
from harness.storage import manifest
from harness.storage.files import exists
from harness.storage.location import Location, locate
from harness.storage.references import Request, Scored, Suite
from harness.storage.study_folder import open_results
from harness.workers.tasks import draw

_TIMED_ESTIMATOR = "dlnm-qbic"


@dataclass(frozen=True, eq=False)
class CompareResult:
    """Where a method stands on a suite.

    Attributes
    ----------
    leaderboard : DataFrame
        The rows of leaderboard.csv, from the first rank down. It is empty if the run stopped early.
    cautions : list of str
        The scenarios that the method refused, and any data that differ from the references'.
    exit_status : int
        0 if every fit that the method accepted succeeded, 130 if interrupted, and otherwise 1.
    suite : int
        The version of the suite that was run.

    Examples
    --------
    >>> import harness
    >>> ranked = harness.compare("dlnm", "results/dlnm", replicates=2, dgps=["dgp1"], quiet=True)
    >>> ranked.cautions, ranked.exit_status
    ([], 0)
    """

    leaderboard: pd.DataFrame = field(default_factory=pd.DataFrame)
    cautions: list[str] = field(default_factory=list)
    exit_status: int = 0
    suite: int = 1


def _suite(number: int | None, dgps: Sequence[Any] | None, folder: Location) -> Suite:
    """The one asked for, else the folder's, else the one with these scenarios, else the newest."""
    asked = None if number is None else Suite.numbered(number)
    stored = Suite.of(manifest.read_manifest(folder)) if exists(folder / manifest.NAME) else None
    if asked and stored and asked.number != stored.number:
        raise InputError(
            f"{folder} holds suite {stored.number}; use another --out for suite {number}."
        )
    suites = list(Suite.all().values())
    named = (suite for suite in suites if any(str(k) in suite.scenarios for k in dgps or ()))
    return asked or stored or next(named, suites[-1])


def _under_one_noise(study: Study, given: Any) -> tuple[Component, dict[str, str], str | None]:
    """The method as it is to run, its reason for each scenario that it refuses, and a line to show.

    Where scenarios declare their noise, a method follows that unless its own is set. That may be on
    the `given` object, to a default that the study does not record.
    """
    (method,), line = study.estimators, None
    data = {dgp.name: build_scenario(dgp, study.file)[1] for dgp in study.dgps}
    # Whether it follows must not hang on --dgps, or the same method would have two identities.
    if any(table.get("fit_noise") for table in study.file.estimator.values()):
        stated = {*method.settings, *getattr(given, "model_fields_set", ())}
        follows = has_noise(method.build()) and "noise" not in stated
        if follows:
            method = replace(method, settings=method.settings | {"fit_noise": "declared"})
        if serial := [name for name, dataset in data.items() if dataset.noise]:
            does = "does too" if follows else "keeps its own noise model"
            line = f"The references take serial noise in {', '.join(serial)}. {method.name} {does}."
    reasons = {name: refusal_as_asked(method, study.file.engine, data[name]) for name in data}
    return method, {name: why for name, why in reasons.items() if why}, line


def _slowness(suite: Suite, references: Scored) -> float:
    """The median ratio of a fit's time here to its time in the references, over three fits."""
    study = load_study(suite.file)
    source, estimator = study.dgps[0], get_estimator(_TIMED_ESTIMATOR)
    question = Scoring(source.name, build_scenario(source, study.file)[0].truths)
    rows = references.scores
    timed = rows[(rows.dgp == source.name) & (rows.estimator == _TIMED_ESTIMATOR)].head(3)
    with one_thread():
        data = [draw(source, study.file.seed, replicate) for replicate in timed.replicate]
        seconds = [run_fits(estimator, [x], [0], question)[0].cpu_seconds for x in data]
    return float(np.median(seconds / timed.seconds.to_numpy())) if seconds else 1.0


def compare(
    method: Any,
    out: str | Path,
    *,
    suite: int | None = None,
    replicates: int | None = None,
    dgps: str | Sequence[str] | None = None,
    cpus: int | None = None,
    gpus: int | None = None,
    address: str | None = None,
    timeout: float | None = None,
    retry_failed: bool = False,
    report: bool = True,
    quiet: bool = False,
) -> CompareResult:
    """Run one method on a suite, and rank it against the references, on the same datasets.

    Parameters
    ----------
    method : str, Path, Estimator or dict
        A built-in's name, "file.py:Class", an R file or an object. A dict of one entry names it.
    out : str or Path
        The results folder, as in `run`. Its report opens with the leaderboard.
    suite : {1, 2}, optional
        By default 2, unless `out` holds suite 1 or `dgps` are its scenarios.
    replicates : int, optional
        Use only the first so many of each scenario, for the references too.
    dgps : sequence of str, optional
        Use only these of the suite's scenarios.
    report : bool, default True
        Write `report/`. The leaderboard is shown and returned either way.
    cpus, gpus, address, timeout, retry_failed, quiet
        As in `run`.

    Returns
    -------
    CompareResult

    Raises
    ------
    InputError, ClusterError
        For bad input, before anything is written.

    Examples
    --------
    >>> import harness
    >>> ranked = harness.compare("dlnm", "results/dlnm", replicates=2, dgps=["dgp1"], quiet=True)
    >>> ranked.leaderboard.estimator.iloc[-1]
    'dlnm'
    """
    folder, wanted = locate(out), None if dgps is None else listed(dgps)
    version = _suite(suite, wanted, folder)
    references = version.references()
    chosen = list(references.study["dgps"]) if wanted is None else wanted
    for name in chosen:
        if not isinstance(name, str) or name not in references.study["dgps"]:
            cause = unknown("scenario", name, references.study["dgps"])
            raise InputError(f"--dgps, of suite {version.number}: {cause}")
    methods = method if isinstance(method, Mapping) else [method]
    count = references.replicates if replicates is None else replicates
    study = load_study(version.file, estimators=methods, dgps=chosen, replicates=count)
    if len(study.estimators) > 1:
        raise InputError("compare takes one method. To add another, run it with the same --out.")
    if count > references.replicates:
        raise InputError(f"the references have {references.replicates} replicates; got {count}.")
    (given,) = method.values() if isinstance(method, Mapping) else methods
    component, refused, line = _under_one_noise(study, given)
    if len(refused) == len(chosen):
        cause = refused[chosen[0]]
        raise InputError(f"{component.name!r} cannot fit any of the scenarios: {cause}.")
    if line and not quiet:
        say(line)

    before = Request.read(folder) or Request([])
    options: dict[str, Any] = {"cpus": cpus, "gpus": gpus, "address": address, "timeout": timeout}
    options |= {"replicates": count, "retry_failed": retry_failed, "report": False, "quiet": quiet}
    accepted = [dgp for dgp in chosen if dgp not in refused]
    status = (
        done := run(version.file, out, estimators=[component], dgps=accepted, **options)
    ).exit_status
    if done.interrupted:
        return CompareResult(exit_status=status, suite=version.number)
    slowness = _slowness(version, references)
    Request(chosen, before.refused | {component.name: refused}, slowness).write(folder)
    summary = Summary(open_results(out))
    ranking = (
        report_study(summary, folder, quiet=quiet)[1] if report else rank_folder(summary, folder)
    )
    if ranking is None:
        cautions = ["The folder has other scenarios than the references."]
        return CompareResult(cautions=cautions, exit_status=1, suite=version.number)
    if not (report or quiet):
        show(
            ranking.sections()[:1], [tables.failures(summary.fits)], list(findings.caveats(summary))
        )
    return CompareResult(ranking.standings.board.table, ranking.cautions, status, version.number)

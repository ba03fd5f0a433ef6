"""`lagbench run`: a Monte Carlo study."""

import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cluster import connection
from dgps.settings import InputError, unknown
from harness.console.interrupts import INTERRUPTED
from harness.runs.study_run import RunOptions, RunResult, StudyRun
from harness.runs.study_state import StudyState
from harness.scheduling.session import Session
from harness.spec.measures import load_measures
from harness.spec.study import Study, check_fits, load_study
from harness.storage import guard
from harness.storage.location import locate
from harness.storage.study_folder import open_results


def run(
    study: str | Path | Mapping[str, Any],
    out: str | Path,
    *,
    replicates: int | None = None,
    dgps: Sequence[Any] | Mapping[str, Any] | None = None,
    estimators: Sequence[Any] | Mapping[str, Any] | None = None,
    seed: int | None = None,
    engine: str | None = None,
    cpus: int | None = None,
    gpus: int | None = None,
    address: str | None = None,
    wait_for_nodes: float = 120.0,
    timeout: float | None = None,
    gpu_fraction: float | None = None,
    retry_failed: bool = False,
    target_mcse: float | None = None,
    target_measure: str = "rmse",
    target_paired: bool = False,
    max_replicates: int = 1000,
    shard: str | None = None,
    applied: bool | None = None,
    measures: Any = None,
    report: bool = True,
    dry_run: bool = False,
    quiet: bool = False,
) -> RunResult:
    """Run a Monte Carlo study: do the fits that its folder lacks, and then write its report.

    Parameters
    ----------
    study : str, Path or dict
        A study's TOML file, a dict with its keys, or a built-in such as "demo" or "main".
    out : str or Path
        The results folder, on disk or as "s3://BUCKET/FOLDER". It may hold fits from earlier runs,
        which are kept and not repeated.
    replicates : int, optional
        Datasets to draw from each DGP. This and the next four override the study's keys.
    dgps, estimators : list or dict, optional
        Names of built-ins or of the study's tables, paths of plug-ins, or objects, whose classes
        may be defined in a script or a notebook. A dict gives each a name.
    seed : int, optional
        The source of all randomness.
    engine : {"auto", "r", "native"}, optional
        The implementation of the estimators that have two.
    cpus : int, optional
        Fits to run at a time; by default one for each core that this process was given.
    gpus : int, optional
        GPUs that a local run may use; by default all.
    address : str, optional
        A Ray cluster to attach to: "auto" or "HOST:PORT".
    wait_for_nodes : float, default 120
        Seconds to wait on a cluster for a kind of node that some fits need.
    timeout : float, optional
        Seconds that one fit may take, 3600 by default.
    gpu_fraction : float, optional
        The share of a GPU that a task takes, 1 by default; 0 keeps all fits on CPUs.
    retry_failed : bool, default False
        Try again the fits that are stored as failed.
    target_mcse : float, optional
        Add replicates until each estimator's `target_measure` has at most this standard error.
    target_measure : str, default "rmse"
        Any measure of the whole cumulative curve in summary.csv, such as "coverage"; or "power".
    target_paired : bool, default False
        The target is for each estimator's difference from the baseline in that measure.
    max_replicates : int, default 1000
        The most replicates that `target_mcse` may ask for.
    shard : str, optional
        Such as "3/10": do only every tenth replicate, from the third. `merge` joins the folders.
    applied : bool, optional
        Score the minimum-risk exposure, the attributable fraction, declared effects, critical lags
        and standard errors too. It overrides the study's key.
    measures : list or dict, optional
        Measures of your own for the report, as in `report`, beside any that the study lists.
    report : bool, default True
        Write `report/` and print its main tables.
    dry_run : bool, default False
        Only list the missing fits and project their time.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    RunResult
        What was done. Failed fits and interrupts are told here, and not raised.

    Raises
    ------
    InputError, ClusterError
        For bad input, before anything is written.

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> done.exit_status
    0
    """
    options = RunOptions.of(cpus, gpus, address, wait_for_nodes, target_mcse, max_replicates)
    session = Session(options, quiet)
    loaded = load_study(
        study,
        replicates=replicates,
        dgps=dgps,
        estimators=estimators,
        seed=seed,
        engine=engine,
        timeout=timeout,
        gpu_fraction=gpu_fraction,
        applied=applied,
    )
    if target_mcse:
        check_fits(loaded, max_replicates)
        options = options.replace(**_target(loaded, target_measure, target_paired))
    elif target_measure != "rmse" or target_paired:
        raise InputError("--target-measure and --target-paired need a --target-mcse.")
    part = None if shard is None else _parse_shard(shard, loaded.file.replicates, target_mcse)
    user_measures = load_measures(loaded.file.measures, loaded.folder) | load_measures(measures)
    if isinstance(folder := locate(out), Path):
        connection.check_outlasts_job(folder)
    guard.check(folder, guard.STUDY)
    study_run = StudyRun(StudyState(loaded, folder, part), options, session)
    if dry_run:
        return study_run.dry_run(retry_failed)
    return run_and_report(study_run, out, report, retry_failed, user_measures)


def run_and_report(
    study_run: StudyRun,
    out: str | Path,
    report: bool,
    retry_failed: bool = False,
    user_measures: Any = None,
) -> RunResult:
    session, quiet = study_run.session, study_run.session.quiet
    result = study_run.run(retry_failed)
    session.say(*result.problems)
    if result.interrupted and not study_run.stopped:
        session.say(INTERRUPTED)
    elif report and not study_run.stopped:
        from harness.commands.report import report as write_report

        write_report(out, measures=user_measures, quiet=quiet)
    if not (quiet or study_run.stopped):
        from analysis.study_report.findings import chosen_df, warning_counts

        results = open_results(out, thorough=False)
        fits = results.fits.select(["estimator", "warnings"])
        sys.stdout.flush()
        session.say(*(() if report else chosen_df(results)))
        session.say(*(f"warning: {line}" for line in warning_counts(fits.to_pandas())))
    return result


def _target(study: Study, measure: str, paired: bool) -> dict[str, Any]:
    from analysis.measures import applied, precision

    metric = "declared" if measure == "power" else measure
    if metric not in precision.METRICS:
        raise InputError(
            "--target-measure: " + unknown("measure", measure, ["power", *precision.METRICS])
        )
    if metric in applied.METRICS and not study.file.applied:
        raise InputError(f"{measure!r} is one of the applied measures, so it needs --applied.")
    names = [method.name for method in study.estimators]
    if paired and (metric in precision.UNPAIRED or len(names) < 2):
        raise InputError(
            "--target-paired needs two estimators, and a measure that is a mean or an RMSE."
        )
    baseline = study.file.baseline if study.file.baseline in names else names[0]
    return {"target_measure": metric, "target_baseline": baseline if paired else None}


def _parse_shard(shard: Any, replicates: int, target_mcse: float | None) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", str(shard))
    if not match or not 1 <= (index := int(match[1])) <= (count := int(match[2])):
        raise InputError(f"--shard must be like 3/10, counting from 1/10 to 10/10; got {shard!r}.")
    if count > replicates:
        raise InputError(
            f"--shard divides the replicates, and {replicates} are too few for {count} shards."
        )
    if target_mcse:
        raise InputError("--target-mcse needs all the results; use it on the merged shards.")
    return index, count

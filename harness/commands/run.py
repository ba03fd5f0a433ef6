"""`lagbench run`: a Monte Carlo study."""

import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import Field

from cluster import connection
from dgps import InputError
from estimators.rbridge.probe import r_status
from harness.execution import progress
from harness.execution.interrupts import Interrupts, deferred_interrupts
from harness.execution.plan import HOPELESS, Plan
from harness.execution.session import Resources, Session
from harness.execution.study_state import StudyState
from harness.spec.engines import require_r
from harness.spec.measures import load_measures
from harness.spec.study import MAX_REPLICATES, check_fits, load_study
from harness.storage.lock import is_running, locked
from harness.storage.study_folder import check_usable, open_results
from harness.storage.writer import Writer


class RunOptions(Resources):
    target_mcse: float | None = Field(gt=0)
    max_replicates: int = Field(ge=2, le=MAX_REPLICATES)

    @classmethod
    def owner(cls) -> str:
        return "run"


@dataclass
class RunResult:
    """What a call of `run` did. It serves as the path of its folder, too.

    Attributes
    ----------
    folder : Path
        The results folder.
    computed : int
        The fits that this call finished, with or without success.
    failed, missing : int
        Of all the fits asked for, those that are stored as failed, and those not yet done.
    interrupted : bool
        Whether Ctrl-C or SIGTERM stopped it.
    writing_seconds : float
        The time that it spent in saving fits.
    problems : list of str
        Why it stopped early, such as a full disk or an estimator that no node can run.
    exit_status : int
        0 if all is done, 1 if some fits failed or are missing, and 130 if interrupted.

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> done.failed, done.missing
    (0, 0)
    """

    folder: Path
    computed: int = 0
    failed: int = 0
    missing: int = 0
    interrupted: bool = False
    writing_seconds: float = 0.0
    problems: list[str] = field(default_factory=list)

    def __fspath__(self) -> str:
        return str(self.folder)

    @property
    def exit_status(self) -> int:
        return 130 if self.interrupted else int(bool(self.failed or self.missing or self.problems))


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
        The results folder. It may hold fits from earlier runs, which are kept and not repeated.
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
        Fits to run at a time; by default one for each core.
    gpus : int, optional
        GPUs that a local run may use; by default all.
    address : str, optional
        A Ray cluster to attach to: "auto" or "HOST:PORT".
    wait_for_nodes : float, default 120
        Seconds to wait on a cluster for a kind of node that some fits need.
    timeout : float, optional
        Seconds that one fit may take, 3600 by default.
    gpu_fraction : float, optional
        The share of a GPU that a task takes, 0.25 by default; 0 keeps all fits on CPUs.
    retry_failed : bool, default False
        Try again the fits that are stored as failed.
    target_mcse : float, optional
        Add replicates until each total cumulative RMSE has at most this standard error.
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
    options = RunOptions(
        cpus=cpus,
        gpus=gpus,
        address=address or ("auto" if connection.in_job() else None),
        wait_for_nodes=wait_for_nodes,
        target_mcse=target_mcse,
        max_replicates=max_replicates,
    )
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
    part = None if shard is None else _parse_shard(shard, loaded.file.replicates, target_mcse)
    own = load_measures(loaded.file.measures, loaded.folder) | load_measures(measures)
    folder = Path(out).expanduser()
    connection.check_lasting(folder)
    check_usable(folder)
    study_run = _StudyRun(StudyState(loaded, folder, part), options, session)
    if dry_run:
        return study_run.dry_run(retry_failed)
    result = study_run.run(retry_failed)
    session.say(*result.problems)
    if result.interrupted:
        session.say("Interrupted. Finished fits are saved; the same command goes on from here.")
    elif report and not study_run.out_of_space:
        from harness.commands.report import report as write_report

        write_report(folder, measures=own, quiet=quiet)
    if not (quiet or study_run.out_of_space):
        from analysis.study_report.findings import warning_counts

        fits = open_results(folder, thorough=False).fits.select(["estimator", "warnings"])
        sys.stdout.flush()
        session.say(*(f"warning: {line}" for line in warning_counts(fits.to_pandas())))
    return result


def _parse_shard(shard: Any, replicates: int, target_mcse: float | None) -> tuple[int, int]:
    found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", str(shard))
    if not found or not 1 <= (index := int(found[1])) <= (count := int(found[2])):
        raise InputError(f"--shard must be like 3/10, counting from 1/10 to 10/10; got {shard!r}.")
    if count > replicates:
        raise InputError(
            f"--shard divides the replicates, and {replicates} are too few for {count} shards."
        )
    if target_mcse:
        raise InputError("--target-mcse needs all the results; use it on the merged shards.")
    return index, count


class _StudyRun:
    """One call of `run`: rounds of fits, until the folder has all that is asked for."""

    def __init__(self, state: StudyState, options: RunOptions, session: Session) -> None:
        self.state, self.options, self.session, self.say = state, options, session, session.say
        self.result, self.out_of_space = RunResult(state.folder), False
        self.asked = dict.fromkeys(state.scenarios, state.file.replicates)

    def _prepare(self, retry_failed: bool) -> tuple[list[str], dict[tuple[str, str], int]]:
        state, options = self.state, self.options
        lines = state.reconcile(self.session.machines)
        cap = max(state.file.replicates, options.max_replicates if options.target_mcse else 0)
        outdated = state.outdated(cap if retry_failed else 0)
        state.forget(outdated)
        if not options.address:
            backlogs = state.plan(self.asked).backlogs
            busy = {
                name
                for (_, name), backlog in backlogs.items()
                if backlog.left or options.target_mcse
            }
            require_r([item for name, item in state.estimators.items() if name in busy], r_status)
        return lines, outdated

    def dry_run(self, retry_failed: bool) -> RunResult:
        from harness.execution.projection import describe_projection

        with self.session:
            self.say(*self._prepare(retry_failed)[0])
            cores = self.options.cpus
            if self.options.address and not cores:
                cores = int(sum(node.cpus for node in self.session.connect().alive.values()))
        if not self.session.quiet:
            print(describe_projection(self.state, self.state.plan(self.asked), cores))
        return self.result

    def run(self, retry_failed: bool) -> RunResult:
        state = self.state
        with ExitStack() as outer, self.session:
            if self.options.address and not is_running(state.folder):
                self.session.connect()
            if not state.folder.exists():
                # A refusal must come before the folder is made.
                self._prepare(retry_failed)
            outer.enter_context(locked(state.folder))
            lines, outdated = self._prepare(retry_failed)
            self.say(*lines)
            interrupts = outer.enter_context(deferred_interrupts())
            try:
                writer = state.open(outdated, progress.say)
                self._rounds(writer, interrupts)
                self.session.close()
                if not interrupts.received:
                    writer.compact()
            except OSError as error:
                self.out_of_space = True
                self.result.problems.append(
                    f"Stopped: cannot write to {state.folder}: {error.strerror or error}. What was "
                    "saved is intact; when that is mended, the same command goes on from here."
                )
            self.result.interrupted = interrupts.received
        return self.result

    def _rounds(self, writer: Writer, interrupts: Interrupts) -> None:
        state, options, result = self.state, self.options, self.result
        while True:
            plan = state.plan(self.asked)
            self._execute(plan, writer, interrupts)
            held = ((state.holdings[key].failed, backlog) for key, backlog in plan.backlogs.items())
            result.failed = sum(
                c.failed + sum(r in state.replicates(len(c.missing)) for r in old)
                for old, c in held
            )
            result.missing = plan.left
            if not options.target_mcse or interrupts.received or result.problems:
                return
            from analysis.measures.precision import next_round

            results = open_results(state.folder, thorough=False)
            more, notes = next_round(
                results,
                self.asked,
                list(state.estimators),
                options.target_mcse,
                options.max_replicates,
            )
            self.say(*notes)
            if more == self.asked:
                return
            self.asked = more
            state.ask_for(more)

    def _execute(self, plan: Plan, writer: Writer, interrupts: Interrupts) -> None:
        total = plan.left
        counts = (len(backlog.missing) for backlog in plan.backlogs.values())
        stored = sum(len(self.state.replicates(count)) for count in counts) - total
        self.say(f"{self.state.file.name}: {total:,} fits to do, {stored:,} stored already.")
        try:
            workload = self.state.workload()
            self.result.problems += self.session.execute(plan, workload, writer, interrupts)
        finally:
            self.result.computed += total - plan.left
            self.result.writing_seconds = writer.seconds
        self.result.problems += [
            f"{name!r} was stopped on {dgp!r}: it failed {HOPELESS} times and never succeeded."
            for (dgp, name), backlog in plan.backlogs.items()
            if backlog.stopped and backlog.left
        ]

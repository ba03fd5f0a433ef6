"""One call of `run`: rounds of fits, until the folder has all that is asked for."""

from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pyarrow as pa
from pydantic import Field

from analysis.measures.repeats import repeated_datasets
from analysis.results import FITS
from cluster import connection
from estimators.rbridge.probe import r_status
from harness.console import progress
from harness.console.interrupts import Interrupts, deferred_interrupts
from harness.runs.study_state import StudyState
from harness.scheduling.plan import GIVE_UP_AFTER, Plan
from harness.scheduling.session import Resources, Session
from harness.spec.engines import require_r
from harness.spec.study import MAX_REPLICATES
from harness.storage import guard
from harness.storage.location import for_users
from harness.storage.lock import is_running
from harness.storage.study_folder import open_results
from harness.storage.writer import Writer


class RunOptions(Resources):
    target_mcse: float | None = Field(gt=0)
    max_replicates: int = Field(ge=2, le=MAX_REPLICATES)
    target_measure: str = "rmse"
    target_baseline: str | None = None

    @classmethod
    def owner(cls) -> str:
        return "run"

    @classmethod
    def of(
        cls,
        cpus: int | None = None,
        gpus: int | None = None,
        address: str | None = None,
        wait_for_nodes: float = 120.0,
        target_mcse: float | None = None,
        max_replicates: int = MAX_REPLICATES,
    ) -> "RunOptions":
        """Within a Ray job, the cluster is by default that job's."""
        return cls(
            cpus=cpus,
            gpus=gpus,
            address=address or ("auto" if connection.in_job() else None),
            wait_for_nodes=wait_for_nodes,
            target_mcse=target_mcse,
            max_replicates=max_replicates,
        )


@dataclass
class RunResult:
    """What a call of `run` did. It serves as the path of its folder, too.

    Attributes
    ----------
    folder : Path or str
        The results folder; for one in a bucket, its address.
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

    folder: Path | str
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


class StudyRun:
    """Runs a study's missing fits. `stopped` says that the folder can give no report."""

    def __init__(
        self,
        state: StudyState,
        options: RunOptions,
        session: Session,
        kind: guard.Kind = guard.STUDY,
    ) -> None:
        self.kind = kind
        self.state, self.options, self.session, self.say = state, options, session, session.say
        self.result, self.stopped = RunResult(for_users(state.folder)), False
        self.asked = dict.fromkeys(state.scenarios, state.file.replicates)

    def _prepare(
        self, retry_failed: bool, waits: bool = True
    ) -> tuple[list[str], dict[tuple[str, str], int]]:
        """Check the study against its folder. Returns lines to show, and failures to withdraw."""
        state, options = self.state, self.options
        machines = self.session.machines
        lines = state.reconcile(machines, self.session.coming_machines if waits else machines)
        state.check_inputs(on_cluster=bool(options.address))
        cap = max(state.file.replicates, options.max_replicates if options.target_mcse else 0)
        outdated = state.outdated(cap if retry_failed else 0)
        state.forget(outdated)
        if not options.address:
            backlogs = state.plan(self.asked).backlogs
            adaptive = bool(options.target_mcse)
            to_run = {name for (_, name), backlog in backlogs.items() if backlog.left or adaptive}
            require_r([state.estimators[k] for k in state.estimators if k in to_run], r_status)
        return lines, outdated

    def dry_run(self, retry_failed: bool) -> RunResult:
        from harness.runs.projection import describe_projection

        with self.session:
            self.say(*self._prepare(retry_failed, waits=False)[0])
            cores = self.options.cpus
            if self.options.address and not cores:
                cores = int(sum(node.cpus for node in self.session.connect().alive.values()))
        if not self.session.quiet:
            print(describe_projection(self.state, self.state.plan(self.asked), cores))
        return self.result

    def run(self, retry_failed: bool, closes_session: bool = True) -> RunResult:
        state = self.state
        with ExitStack() as outer, self.session if closes_session else nullcontext():
            if self.options.address and not is_running(state.folder):
                self.session.connect()
            if not state.folder.exists():
                # A refusal must come before the folder is made.
                self._prepare(retry_failed)
            outer.enter_context(guard.claimed(state.folder, self.kind, self.say))
            lines, outdated = self._prepare(retry_failed)
            self.say(*lines)
            interrupts = outer.enter_context(deferred_interrupts())
            try:
                writer = state.open(outdated, progress.say, lambda: interrupts.received)
                self._rounds(writer, interrupts)
                if closes_session:
                    self.session.close()
                if not interrupts.received:
                    writer.compact()
                writer.persist(writer.sweep)
            except OSError as error:
                self.stopped = True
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
            result.failed = 0
            for pair, backlog in plan.backlogs.items():
                asked = state.replicates(len(backlog.missing))
                earlier = state.holdings[pair].failed
                result.failed += backlog.failed + sum(r in asked for r in earlier)
            result.missing = plan.left
            if repeats := writer.persist(partial(self._repeated_datasets, writer)):
                result.problems += repeats
                self.stopped = True
            if not options.target_mcse or interrupts.received or result.problems:
                return
            more, notes = writer.persist(self._next_round)
            self.say(*notes)
            if more == self.asked:
                return
            self.asked = more
            writer.persist(partial(state.ask_for, more))

    def _repeated_datasets(self, writer: Writer) -> list[str]:
        """A generator in a plug-in's module starts again in each worker, unseen until now."""
        if not any(scenario.component.is_users for scenario in self.state.scenarios.values()):
            return []
        columns = ["dgp", "replicate", "data"]
        tables = [FITS.empty_table().select(columns), *(x.fits(columns) for x in writer.parts)]
        return list(repeated_datasets(pa.concat_tables(tables).to_pandas(), self.state.manifest))

    def _next_round(self) -> tuple[dict[str, int], list[str]]:
        from analysis.measures.precision import Target, next_round

        results = open_results(for_users(self.state.folder), thorough=False)
        options, names = self.options, {dgp: self.state.names_for(dgp) for dgp in self.asked}
        target = Target(options.target_mcse or 0, options.target_measure, options.target_baseline)
        return next_round(results, self.asked, names, target, options.max_replicates)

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
            f"{name!r} was stopped on {dgp!r}: it failed {GIVE_UP_AFTER} times and never succeeded."
            for (dgp, name), backlog in plan.backlogs.items()
            if backlog.stopped and backlog.left
        ]

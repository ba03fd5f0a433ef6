"""A fit to a table, bound to its folder: what is stored there, and what is left to do."""

import hashlib
import pickle
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from analysis.fit_report.estimates import TableFit
from analysis.results import Status
from dgps import Dataset
from dgps.tables.building import Prepared
from harness.console.interrupts import INTERRUPTED, deferred_interrupts
from harness.questions.residuals import with_residuals
from harness.questions.tabulating import Tabulating
from harness.scheduling.footprints import cells
from harness.scheduling.plan import Backlog, Plan
from harness.scheduling.session import Session
from harness.scheduling.workload import Workload
from harness.spec import stated_model
from harness.spec.components import Component
from harness.spec.model import FitModel
from harness.spec.seeds import fingerprint
from harness.storage.fit_exports import export_files
from harness.storage.fit_folder import (
    assemble,
    holds_estimates,
    keep_stored_fingerprints,
    stored_predictors,
    stored_rows,
    write_folder,
)
from harness.storage.inputs import COLUMNS, Inputs
from harness.storage.parts import TABLE, inventory
from harness.storage.writer import Writer


def _hash_of(data: Dataset, question: Tabulating) -> str:
    return hashlib.sha256(pickle.dumps((data, question), protocol=5)).hexdigest()


class TableRun:
    """One call of `fit`, once its folder is locked.

    To the scheduler it is a study with one source of data and one replicate.

    With a `model_file`, the folder gets that and the CSV tables, and `record` becomes its fit.json.
    """

    def __init__(
        self, folder: Path, record: Mapping[str, Any], session: Session, model_file: bytes | None
    ) -> None:
        self.folder, self.record, self.session = folder, record, session
        self.model_file = model_file
        self.writer = Writer(folder, TABLE, inventory(folder, TABLE), session.say)
        self.has_earlier_fit = holds_estimates(folder)

    def run(
        self,
        prepared: Prepared,
        question: Tabulating,
        estimators: Sequence[Component],
        model: FitModel,
    ) -> TableFit:
        """Fit the estimators that have no stored success with these data and settings."""
        data = prepared.data
        keep_stored_fingerprints(self.folder, self.record["estimators"], data)

        def identity(data_hash: str, name: str) -> str:
            settings_hash = self.record["estimators"][name]["fingerprint"]
            return fingerprint(model.seed, data_hash, name, settings_hash)

        current, names = _hash_of(data, question), self.record["estimators"].keys()
        identities = {(question.name, name): identity(current, name) for name in names}
        stored = self._keep_only([*identities.values()], list(self._stale(estimators)))
        needs = {method.name: method.build().needs() for method in estimators}
        backlogs = {
            (question.name, name): Backlog(np.array([name not in stored]), need.seconds)
            for name, need in needs.items()
        }
        workload = Workload(
            {question.name: data},
            {question.name: question},
            {question.name: cells(data)},
            {method.name: method for method in estimators},
            identities,
            model.seed,
            model.timeout,
            model.gpu_fraction,
        )
        with deferred_interrupts() as interrupts:
            self._publish()
            plan = Plan(backlogs, needs, {question.name: 1})
            finished = partial(self._finished, plan)
            problems = self.session.execute(plan, workload, self.writer, interrupts, finished)
            table_fit = self._publish(prepared)
        self.session.say(*problems)
        if interrupts.received:
            self.session.say(INTERRUPTED)
            raise KeyboardInterrupt
        if self.has_earlier_fit and not table_fit.estimators:
            self.session.say(
                f"No estimator succeeded, so {self.folder} still holds the earlier fit."
            )
        return table_fit

    def _stale(self, estimators: Sequence[Component]) -> Iterator[str]:
        """The plug-ins whose stored fit read a file that has changed."""
        inputs = Inputs([part.fits(COLUMNS) for part in self.writer.parts])
        for method in estimators:
            changes = inputs.changes([("estimator", method.name)])
            self.session.say(*(f"{change}, so it is fitted again." for change in changes[:1]))
            if changes:
                yield method.name

    def _keep_only(self, fingerprints: list[str], stale: list[str]) -> list[str]:
        """Withdraw failures, other identities and `stale` estimators. Returns those that stay."""
        self.writer.withdraw(
            lambda fits: (
                ~np.isin(fits["fingerprint"].to_numpy(), fingerprints)
                | (fits["status"].to_numpy() != Status.OK.value)
                | np.isin(fits["estimator"].to_numpy(), stale)
            )
        )
        self.writer.compact()
        rows = [row for part in self.writer.parts for row in part.fits().to_pylist()]
        for row in rows:
            self._announce(row, "is stored already.")
        return [row["estimator"] for row in rows]

    def _announce(self, row: Mapping[str, Any], ending: str) -> None:
        name = row["estimator"]
        self.session.say(f"{name} {ending}", *(f"warning: {name}: {w}" for w in row["warnings"]))

    def _finished(self, plan: Plan, fits: pa.RecordBatch) -> None:
        if plan.left:
            self._publish()
        for row in fits.to_pylist():
            ending = f"failed: {row['error']}" if row["error"] else f"took {row['seconds']:.1f} s."
            self._announce(row, ending)

    def _publish(self, prepared: Prepared | None = None) -> TableFit:
        """Save what has finished, and write the folder's tables from it.

        An earlier fit's tables are replaced only once an estimator has succeeded. With the
        `prepared` table, the residuals are checked, and they and the exports are written too.
        """
        self.writer.flush()
        stored = stored_rows(self.writer.parts, list(self.record["estimators"]))
        table_fit = assemble(self.record, self.writer.parts, stored)
        if prepared:
            table_fit = with_residuals(table_fit, prepared, stored_predictors(stored))
        if self.model_file and (table_fit.estimators or not self.has_earlier_fit):
            exports = export_files(stored, prepared) if prepared else {}
            write_folder(self.folder, table_fit, {stated_model.FILE: self.model_file, **exports})
        return table_fit

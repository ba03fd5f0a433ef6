"""A fit to a table, bound to its folder: what is stored there, and what is left to do."""

import hashlib
import io
import pickle
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
from harness.storage import fit_folder, manifest, replacement
from harness.storage.fit_exports import export_files
from harness.storage.guard import WouldReplace
from harness.storage.inputs import Inputs
from harness.storage.migration import idle_settings
from harness.storage.parts import TABLE, inventory
from harness.storage.writer import Writer


def hash_of(data: Dataset, question: Tabulating) -> str:
    pickler = pickle.Pickler(content := io.BytesIO(), protocol=5)
    # Without its memo, a pickle does not depend on which equal objects are one object.
    pickler.fast = True
    pickler.dump((data, question))
    return hashlib.sha256(content.getbuffer()).hexdigest()


def asked(data_hash: str, model: FitModel) -> str:
    """The hash of all that decides the results, but for the estimators' own settings."""
    scales = [exposure.scale for exposure in model.exposure.values()]
    return fingerprint(data_hash, model.seed, model.noise, scales)


class TableRun:
    """One call of `fit`, once its folder is locked. Building one writes nothing.

    To the scheduler it is a study with one source of data and one replicate. The folder keeps the
    other estimators that it holds for the same table and model. A stored success that differs from
    what is asked for is refused, unless the user lets it `replace` that.
    """

    def __init__(
        self,
        folder: Path,
        record: Mapping[str, Any],
        prepared: Prepared,
        question: Tabulating,
        model: FitModel,
        replace: bool,
    ) -> None:
        self.folder, self.prepared, self.question, self.model = folder, prepared, question, model
        self.record = {**record, "asked": asked(hash_of(prepared.data, question), model)}
        self.names = list(record["estimators"])
        earlier = fit_folder.record_if_any(folder)
        held = {k: fit for k, fit in earlier.get("estimators", {}).items() if not fit["error"]}
        reasons = replacement.other_question(earlier, self.record) if held else []
        if held and not reasons:
            parts = inventory(folder, TABLE).sound
            stored = {name for part in parts for name in part.fits()["estimator"].to_pylist()}
            lost = sorted(held.keys() - stored - set(self.names))
            reasons = [*self._changed(held), *Inputs.of(parts).stale(self.names).values()]
            reasons += [f"fits/ has lost {name!r}: add it to --estimators" for name in lost]
            held = {name: fit for name, fit in held.items() if name not in lost}
            if held.keys() - set(self.names):
                self.record["estimators"] = held | record["estimators"]
        if reasons and not replace:
            raise WouldReplace(folder, reasons)
        self.replaces = bool(reasons)
        self.must_succeed = {name for name in self.names if self.replaces or name in held}
        self.waits = self.replaces or bool(held and fit_folder.is_finished(earlier))
        """Whether the folder's tables stay as they are until this run has ended."""

    def _changed(self, held: Mapping[str, Any]) -> Iterator[str]:
        """How the estimators differ from those that are `held`. The others take their hashes."""
        idle = idle_settings(term.kind for term in self.prepared.data.covariates.values())
        for name in (name for name in self.names if name in held):
            record = self.record["estimators"][name]
            if lines := manifest.differences(held[name], record, idle):
                yield from (f"estimator {name!r}:", *(f"  {line}" for line in lines))
            else:
                record["fingerprint"] = held[name]["fingerprint"]

    def run(
        self, estimators: Sequence[Component], session: Session, output: fit_folder.Output | None
    ) -> tuple[TableFit, TableFit | None]:
        """Fit the estimators that have no stored success, and publish any `output`.

        Returns their results; and all that the folder now has, unless that is still an earlier fit.
        """
        self.session, self.output = session, output
        workload = self._workload(estimators)
        kept = (key for (_, name), key in workload.fingerprints.items() if name not in self.names)
        store = replacement.store_for(self.folder, self.replaces, kept)
        self.writer = Writer(store, TABLE, inventory(store, TABLE), session.say)
        if output:
            fit_folder.close_store(store, output.mode)
        stale = list(Inputs.of(self.writer.parts).stale(self.names))
        stored = self._keep_only(list(workload.fingerprints.values()), stale)
        needs = {method.name: method.build().needs() for method in estimators}
        backlogs = {
            (self.question.name, name): Backlog(np.array([name not in stored]), need.seconds)
            for name, need in needs.items()
        }
        with deferred_interrupts() as interrupts:
            self._publish_so_far()
            plan = Plan(backlogs, needs, {self.question.name: 1})
            finished = partial(self._finished, plan)
            problems = session.execute(plan, workload, self.writer, interrupts, finished)
            results, whole = self._end(store, cut_short=bool(interrupts.received or plan.left))
        session.say(*problems)
        if interrupts.received:
            session.say(INTERRUPTED)
            raise KeyboardInterrupt
        return results, whole

    def _workload(self, estimators: Sequence[Component]) -> Workload:
        source, data, model = self.question.name, self.prepared.data, self.model
        identities = {
            (source, name): fingerprint(self.record["asked"], name, record["fingerprint"])
            for name, record in self.record["estimators"].items()
        }
        return Workload(
            {source: data},
            {source: self.question},
            {source: cells(data)},
            {method.name: method for method in estimators},
            identities,
            model.seed,
            model.timeout,
            model.gpu_fraction,
        )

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
            is_asked = row["estimator"] in self.names
            self._announce(row, "is stored already." if is_asked else "stays in the folder.")
        return [row["estimator"] for row in rows]

    def _announce(self, row: Mapping[str, Any], ending: str) -> None:
        name = row["estimator"]
        self.session.say(f"{name} {ending}", *(f"warning: {name}: {w}" for w in row["warnings"]))

    def _finished(self, plan: Plan, fits: pa.RecordBatch) -> None:
        if plan.left:
            self._publish_so_far()
        for row in fits.to_pylist():
            ending = f"failed: {row['error']}" if row["error"] else f"took {row['seconds']:.1f} s."
            self._announce(row, ending)

    def _assemble(self, names: Sequence[str]) -> tuple[TableFit, pa.Table]:
        """These estimators' results as they are stored, with the stored rows."""
        self.writer.flush()
        rows = fit_folder.stored_rows(self.writer.parts, names)
        rows = rows.filter(pc.field("estimator").isin(names))
        record = self.record | {"estimators": {k: self.record["estimators"][k] for k in names}}
        return fit_folder.assemble(record, self.writer.parts, rows), rows

    def _publish_so_far(self) -> None:
        self.writer.flush()
        if self.output and not self.waits:
            self._write(self._assemble(list(self.record["estimators"]))[0], {})

    def _write(self, table_fit: TableFit, exports: Mapping[str, bytes | memoryview]) -> None:
        assert self.output
        model_file = self.output.model_file
        if self.record["estimators"].keys() - set(self.names):
            model_file = stated_model.beside_earlier(model_file, self.folder)
        files = {stated_model.FILE: model_file, **exports}
        fit_folder.write_folder(self.folder, table_fit, files, self.output.mode)

    def _checked(self, names: Sequence[str]) -> tuple[TableFit, pa.Table]:
        table_fit, rows = self._assemble(names)
        return with_residuals(table_fit, self.prepared, fit_folder.stored_predictors(rows)), rows

    def _end(self, store: Path, cut_short: bool) -> tuple[TableFit, TableFit | None]:
        """Check the residuals, and publish them with the exports, if the earlier fit may now go."""
        results, rows = self._checked(self.names)
        if self.waits and (cut_short or self.must_succeed - set(results.estimators)):
            self.session.say(
                f"{self.folder} still holds the earlier fit, since not every estimator has a new "
                "one. Those that have are saved."
            )
            return results, None
        whole = results
        if (names := list(self.record["estimators"])) != self.names:
            whole, rows = self._checked(names)
        if self.output:
            self._write(whole, export_files(rows, self.prepared))
        replacement.promote(self.folder, store)
        return results, whole

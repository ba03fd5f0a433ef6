"""A table's refits, bound to their folder: what is stored there, and what is left to do."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from analysis.fit_report.estimates import MAIN, Target
from analysis.fit_report.wording import with_sides_named
from analysis.results import Status
from analysis.sensitivity_report.refits import CHOICES, NUMBERS, VS_REFERENCE, Refits, contrast_key
from analysis.sensitivity_report.report import fit_name
from dgps import Dataset
from estimators import Fitted
from harness.console.interrupts import INTERRUPTED, deferred_interrupts
from harness.questions.fitting import FitRecord
from harness.questions.tabulating import Tabulating
from harness.runs.table_run import asked, hash_of
from harness.scheduling.footprints import cells
from harness.scheduling.plan import Backlog, Plan
from harness.scheduling.session import Session
from harness.scheduling.workload import Workload
from harness.spec.components import Component
from harness.spec.model import FitModel
from harness.spec.seeds import fingerprint
from harness.storage import replacement
from harness.storage.guard import WouldReplace
from harness.storage.inputs import Inputs
from harness.storage.parts import TABLE, Part, inventory
from harness.storage.sensitivity_folder import RECORD, read_folder, write_folder
from harness.storage.writer import Writer

_NOT_FITTED: dict[str, Any] = {
    "status": "missing",
    "seconds": None,
    "warnings": [],
    "error": "it has not finished; the same command goes on from here",
}


@dataclass(frozen=True, eq=False)
class CurvesAndSummaries:
    """The question of a refit: `fit`'s, of whose answer the overall curves and summaries stay."""

    name: str
    tabulating: Tabulating
    layout = TABLE
    needs_sound_fits = True

    def ask(self, fitted: Fitted, data: Dataset, seed: int) -> FitRecord:
        record = self.tabulating.ask(fitted, data, seed)
        wanted = {("cumulative", MAIN, None), (Target.SUMMARY, MAIN, None)}
        record.rows = [
            row
            for row in record.rows
            if (row.get("target"), row.get("interval"), row.get("group")) in wanted
        ]
        return record


@dataclass(frozen=True, eq=False)
class Variation:
    """The data with one size of trend and one last lag, and what a fit to them is asked."""

    trend_df: int | None
    last_lag: int
    data: Dataset
    tabulating: Tabulating

    @property
    def name(self) -> str:
        trend = "" if self.trend_df is None else f"{self.trend_df} df and "
        return f"{trend}last lag {self.last_lag}"

    @cached_property
    def checksum(self) -> str:
        return hash_of(self.data, self.tabulating)


class Method(NamedTuple):
    """An estimator that is set to one model of the noise."""

    estimator: Component
    noise: str

    @property
    def name(self) -> str:
        return f"{self.estimator.name}, {self.noise}"


class Refit(NamedTuple):
    variation: Variation
    method: Method

    @property
    def key(self) -> tuple[str, str]:
        """Its `dgp` and `estimator` in the store."""
        return self.variation.name, self.method.name

    @property
    def choices(self) -> dict[str, Any]:
        variation, method = self
        values = (variation.trend_df, variation.last_lag, method.noise, method.estimator.name)
        return dict(zip(CHOICES, values, strict=True))


class SensitivityRun:
    """One call of `sensitivity`, once its folder is locked.

    To the scheduler it is one study, with a source of data for each variation. `record` describes
    the table, and each method under "estimators". The first of the `refits` is the baseline.
    Stored fits of another table, model or settings are refused, unless it may `replace` them.
    """

    def __init__(
        self,
        folder: Path,
        record: Mapping[str, Any],
        refits: Sequence[Refit],
        model: FitModel,
        replace: bool,
    ) -> None:
        self.folder, self.refits = folder, {refit.key: refit for refit in refits}
        self.record = {**record, "asked": asked(refits[0].variation.checksum, model)}
        self.workload = self._workload(model)
        earlier = read_folder(folder).record if (folder / RECORD).exists() else {}
        self.has_earlier = bool(earlier.get("summaries"))
        parts = inventory(folder, TABLE).sound
        fits = [fit for part in parts for fit in part.fits().to_pylist() if not fit["error"]]
        reasons = replacement.other_question(earlier, self.record) if fits and earlier else []
        changed = {fit["estimator"] for fit in fits if self._has_changed(fit)}
        reasons = reasons or [
            *(f"{name} was fitted with other settings or code" for name in sorted(changed)),
            *self._stale(parts).values(),
        ]
        if reasons and not replace:
            raise WouldReplace(folder, reasons)
        self.replaces = bool(reasons)

    def run(self, session: Session, model_file: bytes) -> tuple[Refits, pd.DataFrame, int, bool]:
        """Do the refits that have no stored success.

        Returns their summaries, their curves, the number of fits that this call did, and whether
        it published them. Earlier results stay until their replacement is whole.
        """
        self.session, workload = session, self.workload
        store = replacement.store_for(self.folder, self.replaces)
        self.writer = Writer(store, TABLE, inventory(store, TABLE), session.say)
        self._withdraw_outdated()
        stored = self._stored_fits()
        needs = {name: method.build().needs() for name, method in workload.estimators.items()}
        backlogs = {
            key: Backlog(np.array([key not in stored]), needs[key[1]].seconds)
            for key in self.refits
        }
        plan = Plan(backlogs, needs, dict.fromkeys(workload.sources, 1))
        session.say(f"{len(self.refits)} fits, of which {len(stored)} are stored already.")
        announce = partial(self._announce, count(len(stored) + 1))
        with deferred_interrupts() as interrupts:
            if not (self.has_earlier or self.replaces):
                write_folder(self.folder, *self._assemble(), model_file)
            session.say(*session.execute(plan, workload, self.writer, interrupts, announce))
            self.writer.compact()
            (refits, effects), computed = self._assemble(), len(self._stored_fits()) - len(stored)
            succeeded = [not fit["error"] for fit in refits.record["fits"]]
            is_whole = not plan.left and (all if self.replaces else any)(succeeded)
            if publishes := is_whole or not (self.has_earlier or self.replaces):
                write_folder(self.folder, refits, effects, model_file)
                replacement.promote(self.folder, store)
            else:
                session.say(
                    f"{self.folder} still holds the earlier results, since the new ones are not "
                    "whole. Those fits that succeeded are saved."
                )
        if interrupts.received:
            session.say(INTERRUPTED)
            raise KeyboardInterrupt
        return refits, effects, computed, publishes

    def _announce(self, numbers: Iterator[int], fits: pa.RecordBatch) -> None:
        for fit in fits.select(["dgp", "estimator", "status"]).to_pylist():
            name = fit_name(self.refits[fit["dgp"], fit["estimator"]].choices)
            ending = "" if fit["status"] == Status.OK else " failed"
            self.session.say(f"{next(numbers)}/{len(self.refits)} {name}{ending}")

    def _workload(self, model: FitModel) -> Workload:
        variations = {variation.name: variation for variation, _ in self.refits.values()}
        methods = {method.name: method.estimator for _, method in self.refits.values()}
        described = self.record["estimators"]
        return Workload(
            {name: variation.data for name, variation in variations.items()},
            {name: CurvesAndSummaries(name, v.tabulating) for name, v in variations.items()},
            {name: cells(variation.data) for name, variation in variations.items()},
            {name: replace(estimator, name=name) for name, estimator in methods.items()},
            {
                key: fingerprint(
                    model.seed, variation.checksum, key, described[key[1]]["fingerprint"]
                )
                for key, (variation, _) in self.refits.items()
            },
            model.seed,
            model.timeout,
            model.gpu_fraction,
        )

    def _has_changed(self, fit: Mapping[str, Any]) -> bool:
        wanted = self.workload.fingerprints.get((fit["dgp"], fit["estimator"]))
        return wanted not in (None, fit["fingerprint"])

    def _stale(self, parts: Sequence[Part]) -> dict[str, str]:
        return Inputs.of(parts).stale(self.workload.estimators)

    def _withdraw_outdated(self) -> None:
        """Withdraw failures, other identities, and the fits of plug-ins whose files have changed.

        Refits that this call does not ask for stay in the store, for a later one that does.
        """
        stale = self._stale(self.writer.parts)

        def is_outdated(fit: Mapping[str, Any]) -> bool:
            return self._has_changed(fit) or fit["estimator"] in stale or fit["status"] != Status.OK

        self.writer.withdraw(lambda fits: np.array([*map(is_outdated, fits.to_pylist())], bool))

    def _stored_fits(self) -> dict[tuple[str, str], dict[str, Any]]:
        fits = (fit for part in self.writer.parts for fit in part.fits().to_pylist())
        return {key: fit for fit in fits if (key := (fit["dgp"], fit["estimator"])) in self.refits}

    def _assemble(self) -> tuple[Refits, pd.DataFrame]:
        """The summaries and the cumulative curves, as they stand in the store."""
        stored, fits = self._stored_fits(), []
        summaries, curves = list[dict[str, Any]](), list[dict[str, Any]]()
        tables = [TABLE.schema.empty_table(), *(part.results() for part in self.writer.parts)]
        results: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for row in pa.concat_tables(tables).to_pylist():
            results.setdefault((row["dgp"], row["estimator"]), []).append(row)
        for key, refit in self.refits.items():
            fit, rows, choices = stored.get(key, _NOT_FITTED), results.get(key, []), refit.choices
            fits.append(choices | {column: fit[column] for column in _NOT_FITTED})
            summaries += (choices | summary for summary in self._summaries(rows))
            curves += (row | choices for row in rows if row["target"] != Target.SUMMARY)
        columns = [*CHOICES, "term", "value", "estimate", "se", "lower", "upper", "outcome"]
        effects = pd.DataFrame(curves, columns=columns).rename(columns={"term": "exposure"})
        summaries = list(with_sides_named(summaries, self.record["model"]))
        record = {**self.record, "fits": fits, "summaries": summaries}
        return Refits(record), effects.astype({"trend_df": "Int64", "outcome": "string"})

    def _summaries(self, rows: Sequence[Mapping[str, Any]]) -> Iterator[dict[str, Any]]:
        """One fit's published quantities, and its effects against the reference at percentiles."""
        key = contrast_key(self.record["model"]["family"])
        minima = {(r["term"], r["outcome"]): r["estimate"] for r in rows if r["level"] == "minimum"}
        for row in rows:
            exposure, numbers = self.record["exposures"][row["term"]], [row[k] for k in NUMBERS]
            quantities = [row["level"]]
            if row["target"] != Target.SUMMARY:
                ranks = (rank for rank, value in exposure["percentiles"] if value == row["value"])
                quantities = [f"{key}_p{rank:g}{VS_REFERENCE}" for rank in ranks]
                if key != "difference":
                    numbers = [x if x is None else float(np.exp(min(x, 700))) for x in numbers]
            reference = exposure["reference"]
            if reference == "minimum":
                reference = minima.get((row["term"], row["outcome"]))
            labels = {"exposure": row["term"], "reference": reference, "outcome": row["outcome"]}
            for quantity in quantities:
                yield labels | {"quantity": quantity} | dict(zip(NUMBERS, numbers, strict=True))

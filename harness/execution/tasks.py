"""What runs in workers. Arguments and results cross as bytes; see `cluster.calls`."""

import faulthandler
import pickle
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from analysis.results import FITS, Status
from dgps import Dataset
from estimators import Estimator
from estimators.sharing import Ledger
from harness.execution.fitting import Outcome, Question, run_fits, seed_globals
from harness.spec.checksums import data_hash
from harness.spec.components import Component
from harness.spec.scenarios import simulate
from harness.spec.seeds import data_rng, fit_seed

WARMING, STARTED = "warming", "started"
REPORT_EVERY = 0.5
"""A task sends its finished fits after the first one that ends this long after its last message."""

Work = Sequence[tuple[int, Sequence[str]]]
"""Replicates, each with the estimators to fit to it."""
Finished = tuple[int, str, Outcome, dict[str, Any]]
"""A fit's replicate, estimator and outcome, and further columns of its row in `fits/`."""
Rows = tuple[bytes, bytes]

_warmed: dict[str, Estimator] = {}


@dataclass(frozen=True)
class Assignment:
    """What the fits of some estimators to one source of data have in common."""

    question: Question
    estimators: dict[str, Component]
    fingerprints: dict[str, str]
    seed: int
    timeout: float

    def pack(self, finished: Sequence[Finished]) -> Rows:
        """The fits' rows in `fits/`, which are the one record of a failure, and their results."""
        fits, results = [], list[dict[str, Any]]()
        for replicate, name, outcome, facts in finished:
            key = {"dgp": self.question.name, "estimator": name, "replicate": replicate}
            made = {"engine": self.estimators[name].engine, "fingerprint": self.fingerprints[name]}
            fits.append(vars(outcome) | key | made | facts | {"status": outcome.status.value})
            results += (key | row for row in outcome.rows)
        first, second = (
            pa.RecordBatch.from_pylist(rows, schema=schema).serialize().to_pybytes()
            for rows, schema in ((fits, FITS), (results, self.question.layout.schema))
        )
        return first, second

    def unpack(self, rows: Rows) -> tuple[pa.RecordBatch, pa.RecordBatch]:
        read = pa.ipc.read_record_batch
        return read(rows[0], FITS), read(rows[1], self.question.layout.schema)

    def too_slow(self) -> Outcome:
        return Outcome(
            Status.TIMEOUT, error=f"not finished within the time-out of {self.timeout:g} s"
        )


def now() -> int:
    """The time for the column `finished`, in microseconds."""
    return int(time.time() * 1e6)


def draw(component: Component, seed: int, replicate: int, dgp: Any = None) -> Dataset:
    """One replicate of a DGP. `dgp` is the component, if it has been built already."""
    if component.is_users:
        seed_globals(fit_seed(seed, component.name, replicate, ""))
    with component.bundle.at_home():
        return simulate(dgp or component.build(), data_rng(seed, component.name, replicate))


def load_block(packed: bytes, replicates: Sequence[int]) -> dict[int, bytes]:
    """Each replicate's dataset, or the `Outcome` of its failure. A user's table is replicate 0."""
    source, seed, timeout = pickle.loads(packed)
    # Protocol 5 keeps the arrays read-only.
    if isinstance(source, Dataset):
        return {0: pickle.dumps(source, protocol=5)}
    dgp, block = source.build(), {}
    # The driver times fits, not draws, so a DGP that hangs ends its own worker.
    limit = timeout * len(replicates) + 60
    faulthandler.dump_traceback_later(limit, exit=True, file=sys.__stderr__ or 2)
    try:
        for replicate in replicates:
            try:
                item: Dataset | Outcome = draw(source, seed, replicate, dgp)
            except (Exception, SystemExit) as error:
                item = Outcome.of_exception(error, "the DGP failed: ")
            block[replicate] = pickle.dumps(item, protocol=5)
    finally:
        faulthandler.cancel_dump_traceback_later()
    return block


def build_and_warm_up(component: Component) -> Estimator:
    """Build an estimator, and have it load and compile what it needs.

    Whatever goes wrong in a warm-up goes wrong again in the fit, which records it.
    """
    estimator: Estimator = component.build()
    with suppress(Exception), warnings.catch_warnings(action="ignore"), component.bundle.at_home():
        estimator.warm_up()
    return estimator


def fit_block(
    packed: bytes,
    work: Work,
    attempt: int,
    block: dict[int, bytes],
    device: str = "cpu",
    node: str = "127.0.0.1",
) -> Iterator[str | Rows]:
    """Do the `work` on the datasets in `block`, and send the rows as they accumulate."""
    assignment: Assignment = pickle.loads(packed)
    question, estimators = assignment.question, {}
    for name in {name for _, names in work for name in names}:
        key = repr(replace(assignment.estimators[name], name=""))
        if key not in _warmed:
            yield WARMING
            _warmed[key] = build_and_warm_up(assignment.estimators[name])
        estimators[name] = _warmed[key]
    facts = {"device": device, "node": node, "attempts": attempt}
    yield STARTED

    finished, sent = list[Finished](), time.monotonic()
    for batch in [[item] for item in work] if device == "cpu" else [work]:
        ledger, copies = Ledger(), dict[int, Any]()
        for name in dict.fromkeys(name for _, names in batch for name in names):
            replicates = [replicate for replicate, names in batch if name in names]
            copies |= {r: pickle.loads(block[r]) for r in replicates if r not in copies}
            data = {r: item for r in replicates if isinstance(item := copies[r], Dataset)}
            outcomes = {r: item for r in replicates if isinstance(item := copies[r], Outcome)}
            seeds = [fit_seed(assignment.seed, question.name, r, name) for r in data]
            if data:
                arguments = (list(data.values()), seeds, question, device, ledger)
                with assignment.estimators[name].bundle.at_home():
                    outcomes |= zip(data, run_fits(estimators[name], *arguments), strict=True)
            for replicate, outcome in outcomes.items():
                if (outcome.seconds or 0) > assignment.timeout:
                    outcome = replace(
                        assignment.too_slow(), seconds=outcome.seconds, output=outcome.output
                    )
                checksum = data_hash(data[replicate]) if replicate in data else None
                stamp = {"data": checksum, "finished": now()}
                finished.append((replicate, name, outcome, facts | stamp))
            if time.monotonic() - sent > REPORT_EVERY:
                yield assignment.pack(finished)
                finished, sent = [], time.monotonic()
    if finished:
        yield assignment.pack(finished)

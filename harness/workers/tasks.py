"""What runs in workers. Arguments and results cross as bytes; see `cluster.calls`."""

import faulthandler
import os
import pickle
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyarrow as pa

from analysis.results import FITS, Status
from cluster.limits import forget_peak_memory, peak_memory
from dgps import Dataset
from estimators import Estimator, choose_df
from estimators.interface.shared_work import Ledger
from harness.questions.fitting import FitRecord, Question, run_fits, seed_globals
from harness.spec.checksums import data_hash
from harness.spec.components import Component
from harness.spec.plugins.watching import watching
from harness.spec.scenarios import simulate
from harness.spec.seeds import data_rng, fit_seed, shared_rng
from harness.storage import inputs
from harness.storage.location import Location
from harness.storage.parts import Written
from harness.workers.devices import gpu_problem, is_passing, keeps_its_card, lasting_failure
from harness.workers.sending import written_here

WARMING, STARTED = "warming", "started"
MISPLACED = "misplaced"
"""The task landed on a node or a worker that turns out unable to run it."""
REPORT_EVERY = 0.5
"""A task sends its finished fits after the first one that ends this long after its last message.

That is for the shortest bundles; a longer one waits longer.
"""
FOR_DRIVER = ("dgp", "estimator", "replicate", "status", "seconds", "device", "inputs")
"""The columns that the driver gets of fits that a worker has written."""
_MAX_MESSAGE_BYTES = 64 << 20
_DRAWN_AT_ONCE = 16
_SECONDS_TO_BE_ENDED = 60.0
_DRIVER_SCHEMA = pa.schema(map(FITS.field, FOR_DRIVER))

Work = Sequence[tuple[int, Sequence[str]]]
"""Replicates, each with the estimators to fit to it."""
Finished = tuple[int, str, FitRecord, dict[str, Any]]
"""A fit's replicate, estimator and record, and further columns of its row in `fits/`."""

_warmed: dict[str, Estimator] = {}


class Rows(NamedTuple):
    """Finished fits, their results or the file that holds those, and the worker's peak memory."""

    fits: bytes
    results: bytes | Written
    peak_memory: int


class NoGpu(NamedTuple):
    """The task was given a GPU, and goes on without it."""

    reason: str


@dataclass(frozen=True)
class Assignment:
    """What the fits of some estimators to one source of data have in common."""

    question: Question
    estimators: dict[str, Component]
    fingerprints: dict[str, str]
    seed: int
    timeout: float
    gpu: str
    lease: Location | None
    warms_up: bool = True
    stream: str | None = None

    def pack(self, finished: Sequence[Finished], peak: int = 0) -> Rows:
        """The fits' rows in `fits/`, which are the one record of a failure, and their results."""
        fits, results = [], list[dict[str, Any]]()
        for replicate, name, record, facts in finished:
            key = {"dgp": self.question.name, "estimator": name, "replicate": replicate}
            made = {"engine": self.estimators[name].engine, "fingerprint": self.fingerprints[name]}
            fits.append(vars(record) | key | made | facts | {"status": record.status.value})
            results += (key | row for row in record.rows)
        layout = self.question.layout
        fit_batch = pa.RecordBatch.from_pylist(fits, schema=FITS)
        result_batch = pa.RecordBatch.from_pylist(results, schema=layout.schema)
        if written := written_here(self.lease, layout, fit_batch, result_batch):
            return Rows(fit_batch.select(FOR_DRIVER).serialize().to_pybytes(), written, peak)
        return Rows(fit_batch.serialize().to_pybytes(), result_batch.serialize().to_pybytes(), peak)

    def unpack(self, rows: Rows) -> tuple[pa.RecordBatch, pa.RecordBatch | Written]:
        read, results = pa.ipc.read_record_batch, rows.results
        if isinstance(results, Written):
            return read(rows.fits, _DRIVER_SCHEMA), results
        return read(rows.fits, FITS), read(results, self.question.layout.schema)

    def too_slow(self) -> FitRecord:
        return FitRecord(
            Status.TIMEOUT, error=f"not finished within the time-out of {self.timeout:g} s"
        )


def now() -> int:
    """The time for the column `finished`, in microseconds."""
    return int(time.time() * 1e6)


def draw(component: Component, seed: int, replicate: int, dgp: Any = None) -> Dataset:
    """One replicate of a DGP, with any "auto" df chosen.

    `dgp` is the component, if it has been built already.
    """
    if component.is_users:
        seed_globals(fit_seed(seed, component.seed_name, replicate, ""))
    with component.bundle.at_home():
        rng = (shared_rng if component.stream else data_rng)(seed, component.seed_name, replicate)
        data = simulate(dgp or component.build(), rng, replicate)
    return choose_df(data)


def load_block(packed: bytes, replicates: Sequence[int]) -> dict[int, bytes]:
    """Each replicate's dataset or the `FitRecord` of its failure, with the files that it read.

    A user's table is replicate 0.
    """
    source, seed, timeout = pickle.loads(packed)
    # Protocol 5 keeps the arrays read-only.
    if isinstance(source, Dataset):
        return {0: pickle.dumps((source, []), protocol=5)}
    with watching(source.plug_ins, loading=True):
        dgp, block = source.build(), {}
    # The driver times fits, not draws, so a DGP that hangs ends its own worker.
    limit = timeout * len(replicates) + 60
    faulthandler.dump_traceback_later(limit, exit=True, file=sys.__stderr__ or 2)
    try:
        for replicate in replicates:
            with watching(source.plug_ins) as watch:
                try:
                    drawn: Dataset | FitRecord = draw(source, seed, replicate, dgp)
                except (Exception, SystemExit) as error:
                    drawn = FitRecord.of_exception(error, "the DGP failed: ")
            block[replicate] = pickle.dumps((drawn, watch.files), protocol=5)
    finally:
        faulthandler.cancel_dump_traceback_later()
    return block


class _LazyBlock(dict[int, bytes]):
    """A block that is drawn a few replicates at a time, as they are asked for in order."""

    def __init__(self, source: bytes, replicates: list[int]) -> None:
        self.source, self.replicates = source, replicates

    def __missing__(self, replicate: int) -> bytes:
        start = self.replicates.index(replicate)
        self.clear()
        self.update(load_block(self.source, self.replicates[start : start + _DRAWN_AT_ONCE]))
        return self[replicate]


def build_and_warm_up(component: Component, always: bool = True) -> Estimator:
    """Build an estimator, and have it load and compile what it needs.

    Whatever goes wrong in a warm-up goes wrong again in the fit, which records it. Unless
    `always`, only users' code is warmed up: ours loads just what its data need, within the fit.
    """
    estimator: Estimator = component.build()
    if not (always or component.plug_ins):
        return estimator
    with suppress(Exception), warnings.catch_warnings(action="ignore"), component.bundle.at_home():
        estimator.warm_up()
    return estimator


def _retire(message: str | FitRecord) -> Iterator[str | FitRecord]:
    """Send `message`, and wait for the driver to move the task and end this unusable worker."""
    yield message
    time.sleep(_SECONDS_TO_BE_ENDED)
    os._exit(1)


def fit_block(
    packed: bytes,
    work: Work,
    attempt: int,
    block: dict[int, bytes] | bytes,
    report_every: float,
    *,
    has_gpu: bool = False,
    node: str = "127.0.0.1",
) -> Iterator[str | Rows | NoGpu | FitRecord]:
    """Do the `work` on a block's or a source's datasets, and send the rows as they accumulate."""
    forget_peak_memory()
    assignment: Assignment = pickle.loads(packed)
    question = assignment.question
    estimators, device = {}, "cpu"
    if isinstance(block, bytes):
        block = _LazyBlock(block, [replicate for replicate, _ in work])
    if has_gpu:
        if not keeps_its_card():
            yield from _retire(MISPLACED)
        yield WARMING
        if not (problem := gpu_problem(assignment.gpu)):
            device = assignment.gpu
        elif not is_passing(problem):
            yield NoGpu(problem)
    for name in {name for _, names in work for name in names}:
        key = repr((replace(assignment.estimators[name], name=""), assignment.warms_up))
        if key not in _warmed:
            yield WARMING
            with watching(assignment.estimators[name].plug_ins, loading=True):
                _warmed[key] = build_and_warm_up(assignment.estimators[name], assignment.warms_up)
        estimators[name] = _warmed[key]
    facts = {"device": device, "node": node, "attempts": attempt}
    yield STARTED

    finished, size, sent = list[Finished](), 0, time.monotonic()
    for batch in [[entry] for entry in work] if device == "cpu" else [work]:
        ledger, copies = Ledger(), dict[int, Any]()
        for name in dict.fromkeys(name for _, names in batch for name in names):
            replicates = [replicate for replicate, names in batch if name in names]
            copies |= {r: pickle.loads(block[r]) for r in replicates if r not in copies}
            drawn = {r: copies[r][0] for r in replicates}
            data = {r: drawn[r] for r in replicates if isinstance(drawn[r], Dataset)}
            records = {r: drawn[r] for r in replicates if isinstance(drawn[r], FitRecord)}
            seeds = [
                fit_seed(assignment.seed, assignment.stream or question.name, r, name) for r in data
            ]
            component = assignment.estimators[name]
            with watching(component.plug_ins) as watch, component.bundle.at_home():
                if data:
                    arguments = (list(data.values()), seeds, question, device, ledger)
                    records |= zip(data, run_fits(estimators[name], *arguments), strict=True)
            if device != "cpu" and (failure := lasting_failure(records.values(), device)):
                yield from _retire(failure)
            for replicate, record in records.items():
                if (record.seconds or 0) > assignment.timeout:
                    kept = {k: getattr(record, k) for k in ("seconds", "cpu_seconds", "output")}
                    record = replace(assignment.too_slow(), **kept)
                checksum = data_hash(data[replicate]) if replicate in data else None
                files = inputs.encoded(copies[replicate][1], watch.files)
                stamp = {"data": checksum, "inputs": files, "finished": now()}
                finished.append((replicate, name, record, facts | stamp))
                size += sum(getattr(v, "nbytes", 0) for row in record.rows for v in row.values())
            if time.monotonic() - sent > report_every or size > _MAX_MESSAGE_BYTES:
                yield assignment.pack(finished, peak_memory())
                finished, size, sent = [], 0, time.monotonic()
    if finished:
        yield assignment.pack(finished, peak_memory())

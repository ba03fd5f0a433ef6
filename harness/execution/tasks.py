"""What runs in Ray's workers. Arguments and results cross as bytes; see `cluster.calls`."""

import faulthandler
import pickle
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from typing import Any

import pyarrow as pa

from analysis.results import ERRORS, FITS, Status
from dgps import Dataset
from estimators import Estimator
from estimators.rbridge.probe import r_status
from estimators.sharing import Ledger
from harness.execution.fitting import Outcome, error_rows, run_fits, seed_globals
from harness.spec.checksums import data_hash
from harness.spec.components import Component
from harness.spec.scenarios import Scenario, simulate
from harness.spec.seeds import data_rng, fit_seed

WARMING, STARTED = "warming", "started"
REPORT_EVERY = 0.5
"""A task sends its finished fits after the first one that ends this long after its last message."""

_warmed: dict[str, Estimator] = {}


@dataclass(frozen=True)
class Assignment:
    """What the fits of one scenario by some estimators have in common."""

    scenario: Scenario
    estimators: dict[str, Component]
    fingerprints: dict[str, str]
    seed: int
    timeout: float

    def row(self, replicate: int, estimator: str, outcome: Outcome, **facts: Any) -> dict[str, Any]:
        """The fit's row in `fits/`."""
        return {
            "dgp": self.scenario.name,
            "estimator": estimator,
            "replicate": replicate,
            "engine": self.estimators[estimator].engine,
            "fingerprint": self.fingerprints[estimator],
            "status": outcome.status.value,
            "seconds": outcome.seconds,
            "warnings": outcome.warnings,
            "error": outcome.error,
            "traceback": outcome.traceback,
            "diagnostics": outcome.diagnostics,
            **facts,
        }

    def too_slow(self) -> Outcome:
        return Outcome(
            Status.TIMEOUT, error=f"not finished within the time-out of {self.timeout:g} s"
        )


@dataclass
class _Rows:
    fits: list[dict[str, Any]] = field(default_factory=list)
    errors: list[dict[str, Any]] = field(default_factory=list)

    def pack(self) -> tuple[bytes, bytes]:
        fits, errors = (
            pa.RecordBatch.from_pylist(rows, schema=schema).serialize().to_pybytes()
            for rows, schema in ((self.fits, FITS), (self.errors, ERRORS))
        )
        return fits, errors


def unpack(message: tuple[bytes, bytes]) -> tuple[pa.RecordBatch, pa.RecordBatch]:
    return pa.ipc.read_record_batch(message[0], FITS), pa.ipc.read_record_batch(message[1], ERRORS)


def probe() -> dict[str, Any]:
    return {"lagbench": version("lagbench"), "r": asdict(r_status())}


def draw(component: Component, seed: int, replicate: int, dgp: Any = None) -> Dataset:
    if component.source is not None:
        seed_globals(fit_seed(seed, component.name, replicate, ""))
    return simulate(dgp or component.build(), data_rng(seed, component.name, replicate))


def simulate_block(packed: bytes, replicates: Sequence[int]) -> dict[int, bytes]:
    """Each replicate's dataset, or the `Outcome` of its failure."""
    assignment: Assignment = pickle.loads(packed)
    component = assignment.scenario.component
    dgp, block = component.build(), {}
    # The driver times fits, not draws, so a DGP that hangs ends its own worker.
    limit = assignment.timeout * len(replicates) + 60
    faulthandler.dump_traceback_later(limit, exit=True, file=sys.__stderr__ or 2)
    try:
        for replicate in replicates:
            try:
                item: Dataset | Outcome = draw(component, assignment.seed, replicate, dgp)
            except (Exception, SystemExit) as error:
                item = Outcome.of_exception(error, "the DGP failed: ")
            # Protocol 5 keeps the arrays read-only.
            block[replicate] = pickle.dumps(item, protocol=5)
    finally:
        faulthandler.cancel_dump_traceback_later()
    return block


def build_and_warm_up(component: Component) -> Estimator:
    """Whatever goes wrong in a warm-up goes wrong again in the fit, which records it."""
    estimator: Estimator = component.build()
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        estimator.warm_up()
    return estimator


def _device() -> str:
    """A node may declare GPUs that torch cannot use; the batch then runs on its CPU."""
    import ray

    if not ray.get_gpu_ids():
        return "cpu"
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu:0"


def fit_block(
    packed: bytes, work: Sequence[tuple[int, Sequence[str]]], attempt: int, block: dict[int, bytes]
) -> Iterator[str | tuple[bytes, bytes]]:
    """Fit each (replicate, estimators) of `work`, and send the rows as they accumulate."""
    import ray

    assignment: Assignment = pickle.loads(packed)
    scenario, estimators = assignment.scenario, {}
    for name in {name for _, names in work for name in names}:
        key = repr(replace(assignment.estimators[name], name=""))
        if key not in _warmed:
            yield WARMING
            _warmed[key] = build_and_warm_up(assignment.estimators[name])
        estimators[name] = _warmed[key]
    device = _device()
    facts = {"device": device, "node": ray.util.get_node_ip_address(), "attempts": attempt}
    yield STARTED

    rows, sent = _Rows(), time.monotonic()
    for batch in [[item] for item in work] if device == "cpu" else [work]:
        ledger, copies = Ledger(), dict[int, Any]()
        for name in dict.fromkeys(name for _, names in batch for name in names):
            replicates = [replicate for replicate, names in batch if name in names]
            copies |= {r: pickle.loads(block[r]) for r in replicates if r not in copies}
            data = {r: item for r in replicates if isinstance(item := copies[r], Dataset)}
            outcomes = {r: item for r in replicates if isinstance(item := copies[r], Outcome)}
            seeds = [fit_seed(assignment.seed, scenario.name, r, name) for r in data]
            if data:
                arguments = (list(data.values()), seeds, scenario.truths, device, ledger)
                outcomes |= zip(data, run_fits(estimators[name], *arguments), strict=True)
            for replicate, outcome in outcomes.items():
                if (outcome.seconds or 0) > assignment.timeout:
                    outcome = replace(assignment.too_slow(), seconds=outcome.seconds)
                checksum = data_hash(data[replicate]) if replicate in data else None
                stamp = {"data": checksum, "finished": int(time.time() * 1e6)}
                rows.fits.append(assignment.row(replicate, name, outcome, **facts, **stamp))
                key_columns = {"dgp": scenario.name, "estimator": name, "replicate": replicate}
                rows.errors += (key_columns | row for row in error_rows(outcome, scenario.truths))
            if time.monotonic() - sent > REPORT_EVERY:
                yield rows.pack()
                rows, sent = _Rows(), time.monotonic()
    if rows.fits:
        yield rows.pack()

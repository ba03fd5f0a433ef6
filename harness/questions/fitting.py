"""The one fitting step: fit, ask the model a question, and time both. Every command uses it."""

import json
import random
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from analysis.results import Status
from dgps import Dataset
from dgps.families import Array
from estimators import Effects, Estimator, Fitted
from estimators.composition.built_in import without_checks
from estimators.composition.groups_and_outcomes import Divided
from estimators.interface.messages import datasets_of, for_each_dataset
from estimators.interface.shared_work import Ledger, clocks, sharing
from estimators.interface.soundness import NotConverged, Unsound, with_effort
from harness.questions.output import Output, kept_output
from harness.storage.parts import Layout

_MAX_TEXT = 8000
_MAX_WARNINGS = 20
EFFORTS = (4, 16)
"""A fit that must be sound, and has not converged, is tried with these multiples of its budget."""


def seed_globals(seed: int) -> None:
    """Seed the global generators, for users' code that draws from them."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(seed)


def truncate_message(text: str) -> str:
    """The text with its middle cut out if it is long, and made valid in UTF-8."""
    half = _MAX_TEXT // 2
    text = text if len(text) <= _MAX_TEXT else f"{text[:half]} [...] {text[-half:]}"
    return text.encode(errors="replace").decode()


@dataclass
class FitRecord:
    """One fit's status, time and messages. `rows` are its results, to be stored.

    `seconds` is the time on the wall's clock, and `cpu_seconds` that of the processor. Both leave
    out `excluded_seconds`, which went on applied measures. `unsound` are the warnings that say that
    its numbers may be wrong.
    """

    status: Status = Status.OK
    seconds: float | None = None
    cpu_seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    traceback: str | None = None
    diagnostics: str | None = None
    output: str | None = None
    effects: dict[str, Effects] = field(default_factory=dict)
    rows: list[dict[str, Any]] = field(default_factory=list)
    excluded_seconds: Array = field(default_factory=lambda: np.zeros(2))
    unsound: list[Unsound] = field(default_factory=list)

    @classmethod
    def of_exception(cls, error: BaseException, prefix: str = "") -> "FitRecord":
        return cls(
            Status.FAILED,
            error=truncate_message(f"{prefix}{type(error).__name__}: {error}"),
            traceback=truncate_message("".join(traceback.format_exception(error))),
        )


class Question(Protocol):
    """What is asked of each model that is fitted to the data called `name`."""

    @property
    def name(self) -> str: ...

    @property
    def layout(self) -> Layout:
        """Where the answer's rows are stored."""

    @property
    def needs_sound_fits(self) -> bool:
        """Whether the answer is a result to use, and not a test of the estimator as it is set."""

    def ask(self, fitted: Fitted, data: Dataset, seed: int) -> FitRecord: ...


def run_fits(
    estimator: Estimator,
    data: Sequence[Dataset],
    seeds: Sequence[int],
    question: Question,
    device: str = "cpu",
    ledger: Ledger | None = None,
    keep_output: bool = True,
) -> list[FitRecord]:
    """Fit each dataset and ask the `question` of it; a failure becomes a `FitRecord` too.

    There is one dataset on a CPU. A batch on another device shares its time and output.

    The time covers fitting, intervals and effects, and includes work reused from the `ledger`.
    """
    records = _attempt(estimator, data, seeds, question, device, ledger or Ledger(), keep_output)
    if not question.needs_sound_fits:
        return records

    def sound(record: FitRecord, dataset: Dataset, seed: int) -> FitRecord:
        """Repeat a fit with more effort until it converges. One that stays unsound has failed."""
        spent, effort = np.zeros(2), 1
        for more in EFFORTS:
            if not any(isinstance(warning, NotConverged) for warning in record.unsound):
                break
            spent, effort = spent + np.array([record.seconds, record.cpu_seconds]), more
            with with_effort(effort):
                arguments = ([dataset], [seed], question, device, Ledger(), keep_output)
                (record,) = _attempt(estimator, *arguments)
        seconds = (spent + np.array([record.seconds, record.cpu_seconds])).tolist()
        if record.unsound:
            tried = f"even with {effort} times the usual effort, " if effort > 1 else ""
            error = truncate_message(f"{tried}{record.unsound[0]}")
            record = FitRecord(Status.FAILED, error=error, output=record.output)
        elif effort > 1 and record.diagnostics:
            record.diagnostics = json.dumps(json.loads(record.diagnostics) | {"effort": effort})
        record.seconds, record.cpu_seconds = seconds
        return record

    return list(map(sound, records, data, seeds))


def _attempt(
    estimator: Estimator,
    data: Sequence[Dataset],
    seeds: Sequence[int],
    question: Question,
    device: str,
    ledger: Ledger,
    keep_output: bool,
) -> list[FitRecord]:
    seed_globals(seeds[0])
    start, saved = clocks(), ledger.saved
    capture = kept_output() if keep_output else nullcontext(Output())
    with capture as output, warnings.catch_warnings(record=True) as caught, sharing(ledger):
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            fits = Divided.of(without_checks(estimator)).fit_batch(data, seeds, device)
            records = for_each_dataset(question.ask, fits, data, seeds)
        except (Exception, SystemExit) as error:
            records = [FitRecord.of_exception(error)]
    if len(data) > 1 and (len(records) < len(data) or not all(map(datasets_of, caught))):
        # One replicate's error or warning must not count against its whole batch, so refit singly.
        # But a card that is short of memory may hold half the batch.
        is_too_large = (records[0].error or "").startswith("OutOfMemoryError")
        size = (len(data) + 1) // 2 if is_too_large else 1
        parts = ((data[k : k + size], seeds[k : k + size]) for k in range(0, len(data), size))
        again = (
            _attempt(estimator, *part, question, device, Ledger(), keep_output) for part in parts
        )
        return [record for records in again for record in records]
    correction = ledger.saved - saved - sum(record.excluded_seconds for record in records)
    seconds = (clocks() - start + correction) / len(data)
    for position, record in enumerate(records):
        relevant = [w.message for w in caught if position in (datasets_of(w) or [position])]
        messages = dict.fromkeys(truncate_message(str(message)) for message in relevant)
        (record.seconds, record.cpu_seconds), record.output = seconds.tolist(), output.text or None
        record.unsound = [message for message in relevant if isinstance(message, Unsound)]
        record.warnings = list(messages)[:_MAX_WARNINGS]
    return records

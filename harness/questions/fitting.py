"""The one fitting step: fit, ask the model a question, and time both. Every command uses it."""

import random
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from analysis.results import Status
from dgps import Dataset
from estimators import Effects, Estimator, Fitted
from estimators.composition.built_in import without_checks
from estimators.composition.groups_and_outcomes import Divided
from estimators.interface.messages import datasets_of, for_each_dataset
from estimators.interface.shared_work import Ledger, sharing
from harness.questions.output import Output, kept_output
from harness.storage.parts import Layout

_MAX_TEXT = 8000
_MAX_WARNINGS = 20


def seed_globals(seed: int) -> None:
    """Seed the global generators, for users' code that draws from them."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)


def truncate_message(text: str) -> str:
    """The text with its middle cut out if it is long, and made valid in UTF-8."""
    half = _MAX_TEXT // 2
    text = text if len(text) <= _MAX_TEXT else f"{text[:half]} [...] {text[-half:]}"
    return text.encode(errors="replace").decode()


@dataclass
class FitRecord:
    """One fit's status, time and messages. `rows` are its results, to be stored.

    `excluded_seconds` is the time spent on applied measures, which is left out of `seconds`.
    """

    status: Status = Status.OK
    seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    traceback: str | None = None
    diagnostics: str | None = None
    output: str | None = None
    effects: dict[str, Effects] = field(default_factory=dict)
    rows: list[dict[str, Any]] = field(default_factory=list)
    excluded_seconds: float = 0.0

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
    ledger = ledger or Ledger()
    seed_globals(seeds[0])
    start, saved = time.perf_counter(), ledger.saved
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
        return [
            run_fits(estimator, [dataset], [seed], question, device)[0]
            for dataset, seed in zip(data, seeds, strict=True)
        ]
    correction = ledger.saved - saved - sum(record.excluded_seconds for record in records)
    seconds = (time.perf_counter() - start + correction) / len(data)
    for position, record in enumerate(records):
        relevant = (w.message for w in caught if position in (datasets_of(w) or [position]))
        messages = dict.fromkeys(truncate_message(str(message)) for message in relevant)
        record.seconds, record.output = seconds, output.text or None
        record.warnings = list(messages)[:_MAX_WARNINGS]
    return records

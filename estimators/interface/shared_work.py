"""Work that several estimators need on one dataset is done once, and timed as part of each."""

import os
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from dgps.families import Array

T = TypeVar("T")


def clocks() -> Array:
    """Seconds on the wall's clock, and of CPU time: this process's and its finished children's."""
    times = os.times()
    children = times.children_user + times.children_system
    return np.array([time.perf_counter(), time.process_time() + children])


@dataclass
class Ledger:
    """The shared results for one dataset.

    An entry is a result, the seconds that it took on both `clocks`, and its warnings. `saved`
    counts the seconds that reuse has spared; add them to a fit's own time.
    """

    entries: dict[Hashable, tuple[Any, Array, list[tuple[str, type[Warning]]]]] = field(
        default_factory=dict
    )
    saved: Array = field(default_factory=lambda: np.zeros(2))


_LEDGER: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def sharing(ledger: Ledger) -> Iterator[None]:
    """Fits made with one ledger share their work."""
    token = _LEDGER.set(ledger)
    try:
        yield
    finally:
        _LEDGER.reset(token)


def shared(key: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, or its earlier result under `key`. Its warnings are given again either way."""
    ledger = _LEDGER.get()
    if ledger is None:
        return compute()
    if key in ledger.entries:
        ledger.saved = ledger.saved + ledger.entries[key][1]
    else:
        start = clocks()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = compute()
        ledger.entries[key] = (
            result,
            clocks() - start,
            [(str(warning.message), warning.category) for warning in caught],
        )
    value, _, messages = ledger.entries[key]
    for message, category in messages:
        warnings.warn(message, category, stacklevel=2)
    return value

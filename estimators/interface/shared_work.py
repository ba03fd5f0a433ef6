"""Work that several estimators need on one dataset is done once, and timed as part of each."""

import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass
class Ledger:
    """The shared results for one dataset.

    An entry is a result, the seconds that it took, and its warnings. `saved` counts the seconds
    that reuse has spared; add them to a fit's own time.
    """

    entries: dict[Hashable, tuple[Any, float, list[str]]] = field(default_factory=dict)
    saved: float = 0.0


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
        ledger.saved += ledger.entries[key][1]
    else:
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = compute()
        seconds = time.perf_counter() - start
        ledger.entries[key] = result, seconds, [str(warning.message) for warning in caught]
    value, _, messages = ledger.entries[key]
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return value

"""The embedded R: running scripts, and carrying values, warnings and errors across."""

import signal
import sys
import threading
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from estimators.interface.soundness import Unsound
from estimators.rbridge.helpers import FILE_EVENT

_on_interrupt = signal.getsignal(signal.SIGINT)
from rpy2 import rinterface as r  # noqa: E402
from rpy2.rinterface_lib import callbacks  # noqa: E402

r.initr()
# rpy2 would turn each piece of R's messages into a log record of its own.
callbacks.consolewrite_warnerror = lambda text: print(text, end="", file=sys.stderr)
# Starting R replaces Python's handler with one that only R looks at.
if threading.current_thread() is threading.main_thread() and _on_interrupt is not None:
    signal.signal(signal.SIGINT, _on_interrupt)

_BRIDGE = r.baseenv["new.env"]()
r.baseenv["sys.source"](str(Path(__file__).with_name("bridge.R")), envir=_BRIDGE)


class RError(RuntimeError):
    """An error signalled in R. It holds text only, so it can be read where R is absent."""


def to_value(value: Any) -> Any:
    """A Python value as an R value. Text crosses as data, and is never parsed as code."""
    if isinstance(value, r.Sexp):
        return value
    if isinstance(value, str):
        return r.StrSexpVector([str(value)])
    if isinstance(value, bool):
        return r.BoolSexpVector([value])
    if isinstance(value, Mapping):
        elements = r.ListSexpVector([to_value(element) for element in value.values()])
        return r.baseenv["names<-"](elements, r.StrSexpVector(list(value)))
    if isinstance(value, list | tuple):
        return r.baseenv["simplify2array"](r.ListSexpVector(list(map(to_value, value))))
    array = np.asarray(value, dtype=np.float64)
    flat = r.FloatSexpVector.from_memoryview(np.array(array.ravel(order="F")).data)
    return r.baseenv["dim<-"](flat, r.IntSexpVector(array.shape)) if array.ndim > 1 else flat


def from_value(value: Any) -> Any:
    """Named lists become dicts, numbers become arrays, and other lists and text become lists.

    Anything else, such as a function, stays an R value.
    """
    if value is r.NULL:
        return None
    if isinstance(value, r.ListSexpVector):
        names = list(r.baseenv["as.character"](r.baseenv["names"](value)))
        items = map(from_value, value)
        return dict(zip(names, items, strict=True)) if names or not len(value) else list(items)
    if isinstance(value, r.StrSexpVector) or "factor" in value.rclass:
        return [str(text) for text in r.baseenv["as.character"](value)]
    if not isinstance(value, r.FloatSexpVector | r.IntSexpVector | r.BoolSexpVector):
        return value
    shape = tuple(r.baseenv["as.integer"](r.baseenv["dim"](value))) or (-1,)
    return np.array(r.baseenv["as.double"](value), dtype=np.float64).reshape(shape, order="F")


def in_r(function: str, *args: Any) -> Any:
    """The result of a function in bridge.R."""
    return _guarded(_BRIDGE[function], *map(to_value, args))


def _guarded(function: Any, *args: Any) -> Any:
    result, error, messages = _BRIDGE["guarded"](function, r.ListSexpVector(args))
    for file in _BRIDGE["files_used"]():
        sys.audit(FILE_EVENT, *file)
    for message in messages:
        category = Unsound if "converge" in message else UserWarning
        warnings.warn(f"R: {message}", category, stacklevel=3)
    if len(error):
        raise RError(error[0])
    return result


class Script:
    """R source, run in an environment of its own. `helpers` are the texts that it may source."""

    def __init__(self, source: str, helpers: Mapping[str, str] | None = None) -> None:
        arguments = (to_value(source), to_value(helpers or {}))
        self._environment = _guarded(_BRIDGE["run_source"], *arguments)

    def defines(self, name: str) -> bool:
        return name in self._environment

    def call(self, name: str, *args: Any) -> Any:
        """The function's result, still an R value. R's warnings become Python's."""
        if not self.defines(name):
            raise RError(f"the R file must define a function named {name!r}")
        return _guarded(self._environment[name], *map(to_value, args))


def set_seed(seed: int) -> None:
    r.baseenv["set.seed"](r.IntSexpVector([seed % (2**31 - 1)]))

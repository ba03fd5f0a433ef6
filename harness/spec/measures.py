"""Finding users' own measures: functions, or the files that define them."""

import inspect
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from analysis.measures import own
from dgps.settings import InputError, unknown
from harness.spec.components import Component, plug_in_file
from harness.spec.plugins.loading import load


def _from_file(use: str, folder: Path) -> dict[str, own.Function]:
    """The named function, or else each of the file's that takes `(estimate, truth)`."""
    if not (file := plug_in_file(use) or "").endswith(".py"):
        raise InputError(f"a measure must be a function, file.py or file.py:name; got {use!r}.")
    found = Component.locate("estimator", use, use, folder)
    with found.bundle.at_home():
        module = load(Path(file).name, found.source or "", found.bundle, uuid.uuid4().hex)
    functions = {k: item for k, item in vars(module).items() if inspect.isfunction(item)}
    if wanted := use.removeprefix(file).lstrip(":"):
        if wanted not in functions:
            raise InputError(f"{file}: " + unknown("function", wanted, functions))
        names = [wanted]
    else:
        takes = {k: list(inspect.signature(item).parameters) for k, item in functions.items()}
        names = [k for k in functions if takes[k][:2] == ["estimate", "truth"] and k[0] != "_"]
    if not names:
        raise InputError(f"{file} has no function whose parameters are (estimate, truth).")

    def at_home(function: own.Function) -> own.Function:
        def measure(estimate: Any, truth: Any) -> Any:
            with found.bundle.at_home():
                return function(estimate, truth)

        return measure

    return {name: at_home(functions[name]) for name in names}


def load_measures(given: Any, folder: Path = Path()) -> dict[str, own.Function]:
    """From a function or a path, a list of them, or a mapping from names to functions."""
    many = isinstance(given, list | tuple)
    found: dict[str, own.Function] = {}
    for item in () if given is None else given if many else [given]:
        try:
            if isinstance(item, str | Path):
                new = _from_file(str(item), folder)
            else:
                new = own.named(item if isinstance(item, Mapping) else [item])
        except ValueError as error:
            raise InputError(str(error)) from None
        for name in new.keys() & found.keys():
            raise InputError(f"two measures are named {name!r}.")
        found |= new
    return found

"""Finding users' own measures: functions, or the files that define them."""

import inspect
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from analysis.measures.user_measures import Function, named
from dgps.settings import InputError, unknown
from harness.spec.components import Component, plug_in_file
from harness.spec.plugins.loading import load


def _from_file(use: str, folder: Path) -> dict[str, Function]:
    """The function in "file.py:name", or all in "file.py" that take `(estimate, truth)`."""
    if not (file := plug_in_file(use) or "").endswith(".py"):
        raise InputError(f"a measure must be a function, file.py or file.py:name; got {use!r}.")
    plug_in = Component.locate("estimator", use, use, folder)
    with plug_in.bundle.at_home():
        module = load(Path(file).name, plug_in.source or "", plug_in.bundle, uuid.uuid4().hex)
    functions = {name: f for name, f in vars(module).items() if inspect.isfunction(f)}
    if wanted := use.removeprefix(file).lstrip(":"):
        if wanted not in functions:
            raise InputError(f"{file}: " + unknown("function", wanted, functions))
        names = [wanted]
    else:
        takes = {k: list(inspect.signature(f).parameters) for k, f in functions.items()}
        names = [k for k in functions if takes[k][:2] == ["estimate", "truth"] and k[0] != "_"]
    if not names:
        raise InputError(f"{file} has no function whose parameters are (estimate, truth).")

    def at_home(function: Function) -> Function:
        def measure(estimate: Any, truth: Any) -> Any:
            with plug_in.bundle.at_home():
                return function(estimate, truth)

        return measure

    return {name: at_home(functions[name]) for name in names}


def load_measures(given: Any, folder: Path = Path()) -> dict[str, Function]:
    """Measures by name, from a function, a path, a list of these, or a mapping from names."""
    if not isinstance(given, list | tuple):
        given = [] if given is None else [given]
    measures: dict[str, Function] = {}
    for entry in given:
        try:
            if isinstance(entry, str | Path):
                new = _from_file(str(entry), folder)
            else:
                new = named(entry if isinstance(entry, Mapping) else [entry])
        except ValueError as error:
            raise InputError(str(error)) from None
        for name in new.keys() & measures.keys():
            raise InputError(f"two measures are named {name!r}.")
        measures |= new
    return measures

"""An estimator's class from "file.py:Class", for a check in this process."""

import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from types import ModuleType

from dgps.settings import InputError, unknown
from dgps.text_files import read_text
from estimators.interface.base import Estimator

_MODULE = "lagbench_checked_file"


def _split(use: str) -> tuple[Path, str]:
    file, _, name = use.rpartition(":") if ".py:" in use else (use, "", "")
    return Path(file), name


def is_python_file(use: str) -> bool:
    return _split(use)[0].suffix.lower() == ".py"


def _is_in(module: ModuleType, folder: Path) -> bool:
    path = Path(getattr(module, "__file__", None) or "/")
    return folder == (path.parent.parent if path.stem == "__init__" else path.parent)


@contextmanager
def loaded_class(use: str) -> Iterator[type[Estimator]]:
    """Meanwhile the file's folder is the working directory, and its modules can be imported."""
    file, wanted = _split(use)
    source, folder, before = read_text(file), file.parent.resolve(), set(sys.modules)
    sys.modules[_MODULE] = module = ModuleType(_MODULE)
    module.__file__ = str(folder / file.name)
    sys.path.append(str(folder))
    try:
        with chdir(folder):
            exec(compile(source, module.__file__, "exec"), vars(module))
            classes = {
                name: value
                for name, value in vars(module).items()
                if isinstance(value, type) and issubclass(value, Estimator)
                if value.__module__ == _MODULE or name == wanted
            }
            wanted = wanted or (next(iter(classes)) if len(classes) == 1 else "")
            if wanted not in classes:
                raise InputError(f"{file}: " + unknown("Estimator subclass", wanted, classes))
            yield classes[wanted]
    finally:
        sys.path.remove(str(folder))
        # A second check must see any edits to the file's neighbours.
        new = set(sys.modules) - before
        local = {name for name in new if "." not in name and _is_in(sys.modules[name], folder)}
        for name in (name for name in new if name.partition(".")[0] in local):
            del sys.modules[name]

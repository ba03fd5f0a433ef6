"""Running a Python plug-in as a module, with its neighbours in a package of its own.

Two plug-ins may each have a `helper.py`, and so may the user's notebook. So their modules get an
`__import__` that finds the modules in their own plug-in's folder.
"""

import builtins
import importlib
import linecache
import sys
import traceback
import types
from collections.abc import Sequence
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from dgps import InputError
from harness.spec.plugins.bundle import Bundle, copies_root
from harness.spec.plugins.imports import forget_edited_modules, is_library, remember_modules
from harness.spec.seeds import fingerprint

_PREFIX = "lagbench_plugin_"
_HINTS = {
    ImportError: " A plug-in may import installed packages, and the modules in its own folder.",
    FileNotFoundError: " List the data files that a plug-in reads, as in "
    "DATA_FILES = ['weights.csv', 'tables/', 'table-*.csv'].",
}


class _Loader(SourceFileLoader):
    def exec_module(self, module: types.ModuleType) -> None:
        package = sys.modules[module.__name__.partition(".")[0]]
        vars(module)["__builtins__"] = vars(package)["__builtins__"]
        super().exec_module(module)


class _Finder:
    """Finds the modules within plug-ins' packages."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith(_PREFIX) and path else None
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


def _make_package(package: types.ModuleType, bundle: Bundle) -> None:
    """Make a plug-in's module a package, whose imports find the modules in its `bundle`."""
    labels = [
        label
        for label in (*bundle.files, *bundle.left_out)
        if "." not in label or label.endswith(".py")
    ]
    names = {label.partition("/")[0].removesuffix(".py") for label in labels}
    local_modules = {name for name in names if name.isidentifier() and not is_library(name)}

    def import_(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        if level or (first := name.partition(".")[0]) not in local_modules:
            return __import__(name, globals, locals, fromlist, level)
        imported = __import__(f"{package.__name__}.{name}", globals, locals, fromlist)
        return imported if fromlist else sys.modules[f"{package.__name__}.{first}"]

    package.__path__, package.__package__ = [str(bundle.home())], package.__name__
    vars(package)["__builtins__"] = vars(builtins) | {"__import__": import_}
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
    # A plug-in that puts a folder of its copy on the path must not find an earlier plug-in's.
    root = str(copies_root())
    sys.path[:] = [entry for entry in sys.path if not str(entry).startswith(root)]
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if str(file).startswith(root) and not name.startswith(_PREFIX):
            del sys.modules[name]
    importlib.invalidate_caches()


@lru_cache(maxsize=512)
def load(file: str, source: str, bundle: Bundle, reading: str) -> types.ModuleType:
    """The module of a plug-in's `source`, which a process runs once for each `reading`."""
    forget_edited_modules()
    name = _PREFIX + (fingerprint(source, bundle.key, reading) if bundle else fingerprint(source))
    sys.modules[name] = module = types.ModuleType(name)
    folder = bundle.home() if bundle else Path("<plug-in>")
    module.__file__ = label = str(folder / file)
    linecache.cache[label] = (len(source), None, source.splitlines(keepends=True), label)
    if bundle:
        _make_package(module, bundle)
    try:
        exec(compile(source, label, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        where = file
        for frame in traceback.extract_tb(error.__traceback__):
            if (path := Path(frame.filename)).is_relative_to(folder):
                where = f"{path.relative_to(folder)}, line {frame.lineno}"
        hint = next((text for kind, text in _HINTS.items() if isinstance(error, kind)), "")
        cause = str(error).replace(f"{name}.", "").replace(f"{folder}/", "")
        raise InputError(f"{where}: {type(error).__name__}: {cause}.{hint}") from None
    remember_modules(source, [folder])
    return module

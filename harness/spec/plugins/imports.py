"""The user's Python files that a plug-in imports from elsewhere than its own folder.

They are part of its identity, but do not travel with it. Installed packages, very large ones and
lagbench are left out. Imports are found in the text, so one worked out as the code runs is missed.
"""

import ast
import hashlib
import importlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.machinery import PathFinder
from itertools import islice
from pathlib import Path

MAX_FILES = 500
"""A package with more files is taken for a library, not for the user's own work."""

LAGBENCH = {"analysis", "cluster", "dgps", "estimators", "harness"}
_loaded: dict[Path, tuple[str, str]] = {}
"""Each file that this process may have imported for a plug-in: its package and its hash then."""


def is_installed(path: Path) -> bool:
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    if {"site-packages", "dist-packages"} & set(path.parts) or any(path.parent.glob("*.dist-info")):
        return True
    return any(path.is_relative_to(root) for root in roots)


def _package_files(name: str, folders: Sequence[Path]) -> Iterator[tuple[str, Path]]:
    """All the files of the top-level module or package `name`, if it is the user's."""
    if name in LAGBENCH or name in sys.stdlib_module_names:
        return
    spec = None
    with suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name)
    if not (spec := spec or PathFinder.find_spec(name, [str(folder) for folder in folders])):
        return
    for root in map(Path, spec.submodule_search_locations or filter(None, [spec.origin])):
        if not is_installed(root):
            files = [root] if root.is_file() else [*islice(root.rglob("*.py"), MAX_FILES + 1)]
            if len(files) <= MAX_FILES:
                yield from ((path.relative_to(root.parent).as_posix(), path) for path in files)


def is_users(name: str) -> bool:
    """Whether the importable top-level module or package `name` is the user's own work."""
    return any(_package_files(name, ()))


def is_library(name: str) -> bool:
    """Whether `import name` gives something that is installed, or lagbench itself."""
    if name in LAGBENCH or name in sys.stdlib_module_names:
        return True
    with suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(name):
            roots = spec.submodule_search_locations or filter(None, [spec.origin])
            return any(is_installed(Path(root)) for root in roots)
    return False


def syntax_nodes(code: str | bytes) -> list[ast.AST]:
    """All the nodes of the code's syntax tree; none if it cannot be parsed."""
    try:
        return list(ast.walk(ast.parse(code)))
    except (SyntaxError, ValueError):
        return []


def _mentioned(text: str | bytes, folders: Sequence[Path]) -> Iterator[tuple[str, Path]]:
    """The files that this code imports, or names in a string, each with a label."""
    nodes = syntax_nodes(text)
    names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    names |= {n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module and not n.level}
    for name in sorted({name.partition(".")[0] for name in names}):
        yield from _package_files(name, folders)
    for value in (node.value for node in nodes if isinstance(node, ast.Constant)):
        if isinstance(value, str) and value.endswith(".py"):
            with suppress(OSError, ValueError):
                paths = (folder / value for folder in folders)
                yield from islice(((value, path) for path in paths if path.is_file()), 1)


def _files(source: str, folders: Sequence[Path]) -> dict[str, Path]:
    """The user's files that `source` imports or names, directly or through one another."""
    importlib.invalidate_caches()
    paths: dict[str, Path] = {}
    waiting: list[str | bytes] = [source]
    while waiting:
        for label, path in _mentioned(waiting.pop(), folders):
            if label not in paths:
                paths[label] = path
                waiting.append(_content(path))
    return paths


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes().replace(b"\r\n", b"\n")
    except OSError:
        return b""


def _hash(path: Path) -> str:
    return hashlib.sha256(_content(path)).hexdigest()[:16]


def imported_files(source: str, folders: Sequence[Path]) -> dict[str, str]:
    """The hash of each user's file that `source` imports. Paths may start from `folders`."""
    return {label: _hash(path) for label, path in sorted(_files(source, folders).items())}


def remember_modules(source: str, folders: Sequence[Path]) -> None:
    """Note the state of a plug-in's imports, for `forget_edited_modules`."""
    for label, path in _files(source, folders).items():
        _loaded.setdefault(path, (label.partition("/")[0].removesuffix(".py"), _hash(path)))


def forget_edited_modules() -> None:
    """Unload the plug-ins' imports that have been edited since they were loaded.

    Python then imports them again. Otherwise old code would run under the new files' identity.
    """
    if any(_hash(path) != old_hash for path, (_, old_hash) in _loaded.items()):
        packages = {package for package, _ in _loaded.values()}
        for name in [name for name in sys.modules if name.partition(".")[0] in packages]:
            del sys.modules[name]
        _loaded.clear()

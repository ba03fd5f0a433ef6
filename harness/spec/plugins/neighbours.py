"""Finding the files beside a plug-in that it uses, from its text and without running it."""

import ast
import glob
import os
import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from dgps import InputError
from estimators.rbridge.helpers import strings_read
from harness.spec.plugins.bundle import Bundle
from harness.spec.plugins.imports import is_library

MAX_FILES, MAX_BYTES = 1000, 50 << 20

_HANDLES_PATHS = re.compile(r"__file__|Path\b|os\.path|glob|listdir|file\.path|list\.files")
_WRITES_ITSELF = {"write_text", "write_bytes", "mkdir", "touch", "open"}
"""The methods by which a path writes, rather than a table or a file that is given one."""
_WRITES = re.compile(
    r"save\w*|dump|write_\w+|to_(csv|parquet|excel|json|pickle|feather|hdf|netcdf)|mkdir|makedirs"
    r"|touch|FileHandler|basicConfig"
)
_BUILDS_PATHS = {"Path", "join", "joinpath", "with_name", "with_suffix", "resolve", "str", "format"}


def _is_kept(path: Path) -> bool:
    """Not hidden, not Python's cache, and not lagbench's results."""
    results = any((path / name).exists() for name in ("study.json", "fit.json"))
    return not (results or path.name.startswith(".") or path.name == "__pycache__")


def _walk(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
    elif _is_kept(path):
        for child in filter(_is_kept, sorted(path.iterdir())):
            if not (child.is_symlink() and child.is_dir()):
                yield from _walk(child) if child.is_dir() or child.is_file() else ()


def _called(call: ast.Call) -> str:
    return str(getattr(call.func, "attr", None) or getattr(call.func, "id", ""))


def _path_pieces(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes of an expression, but for those in any call that may read a file."""
    if not isinstance(node, ast.Call) or _called(node) in _BUILDS_PATHS:
        yield node
        for child in ast.iter_child_nodes(node):
            yield from _path_pieces(child)


def _is_writing(call: ast.Call) -> bool:
    name = _called(call)
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    modes = {node.value for node in given if isinstance(node, ast.Constant)}
    return bool(_WRITES.fullmatch(name) or (name == "open" and modes & {"w", "a", "wb", "ab", "x"}))


def _python_names(text: str | bytes) -> tuple[set[str], list[str]]:
    """The top-level modules that the code imports, and its strings, but for files that it writes.

    An f-string that ends in a suffix becomes a pattern.
    """
    nodes: list[ast.AST] = []
    with suppress(SyntaxError, ValueError):
        nodes = list(ast.walk(ast.parse(text)))
    modules, strings, skipped = set(), [], set[int]()
    for node in nodes:
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules |= {node.module} if node.module else {alias.name for alias in node.names}
        elif isinstance(node, ast.Call) and _is_writing(node):
            targets = [*node.args[:1], *(keyword.value for keyword in node.keywords)]
            if isinstance(node.func, ast.Attribute) and node.func.attr in _WRITES_ITSELF:
                targets.append(node.func.value)
            skipped |= {id(each) for target in targets for each in _path_pieces(target)}
        elif isinstance(node, ast.JoinedStr) and id(node) not in skipped:
            skipped |= set(map(id, node.values))
            pieces = (p.value if isinstance(p, ast.Constant) else "*" for p in node.values)
            if re.search(r"\.\w+$", pattern := "".join(map(str, pieces))):
                strings += [pattern] * bool(posixpath.splitext(pattern)[0].strip("*/"))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            strings += [node.value] * (id(node) not in skipped)
    return {name.partition(".")[0] for name in modules}, strings


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
    elif isinstance(value, str | Path):
        yield str(value)


class _Search:
    """A relative path is sought in each of `folders` in turn; the first is the plug-in's own."""

    def __init__(self, folders: Sequence[Path], known: Iterable[str] = ()) -> None:
        self.folders, self.known = folders, set(known)
        self.files: dict[str, bytes] = {}
        self.left_out: dict[str, Path] = {}

    def take(self, label: str, path: Path) -> list[str]:
        """Add a file or a whole folder, if there is room. Returns the labels of the new files."""
        try:
            found = {
                posixpath.normpath(posixpath.join(label, each.relative_to(path).as_posix())): each
                for each in islice(_walk(path), MAX_FILES + 1)
            }
            new = {k: each for k, each in found.items() if k not in {*self.files, *self.known}}
            size = sum(map(len, self.files.values())) + sum(p.stat().st_size for p in new.values())
            if len(self.files) + len(new) > MAX_FILES or size > MAX_BYTES:
                self.left_out[label] = path.absolute()
                return []
            self.files |= {name: each.read_bytes() for name, each in new.items()}
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}.") from None
        return list(new)

    def named(self, text: str, here: str, any_folder: bool) -> list[str]:
        """Take what a string names. A plain word is a folder only with `any_folder`."""
        name = posixpath.normpath(text)
        if len(text) > 250 or os.path.isabs(text) or not name.strip("./*") or "\0" in text:  # noqa: PTH117
            return []
        for label in dict.fromkeys([posixpath.normpath(posixpath.join(here, name)), name]):
            for folder in self.folders:
                # Unlike Path's, these tests are false for text that cannot be a path.
                path = folder / label
                if os.path.isfile(path) or (os.path.isdir(path) and (any_folder or "/" in text)):  # noqa: PTH112, PTH113
                    return self.take(label, path)
            if "*" in name and re.search(r"\.\w+$", name):
                matches = sorted(islice(glob.iglob(label, root_dir=self.folders[0]), MAX_FILES))  # noqa: PTH207
                if matches:
                    return [k for m in matches for k in self.take(m, self.folders[0] / m)]
        return []

    def python(self, source: str, settings: Mapping[str, Any]) -> None:
        waiting: list[tuple[str, str | bytes, list[str]]] = [("", source, list(_texts(settings)))]
        while waiting:
            here, code, given = waiting.pop()
            modules, strings = _python_names(code)
            new = []
            for name in sorted(modules):
                file, package = self.folders[0] / f"{name}.py", self.folders[0] / name
                path = package if package.is_dir() and any(package.glob("*.py")) else file
                if path.exists() and not is_library(name):
                    new += self.take(path.name, path)
            for text in [*strings, *given]:
                new += self.named(text, here, bool(_HANDLES_PATHS.search(str(code))))
            waiting += [(posixpath.dirname(k), self.files[k], []) for k in new if k.endswith(".py")]

    def bundle(self) -> Bundle:
        return Bundle(dict(sorted(self.files.items())), self.left_out)


def of_python(source: str, folders: Sequence[Path], settings: Mapping[str, Any]) -> Bundle:
    """The modules beside a Python file that it imports, and the files that they all name."""
    search = _Search(folders)
    search.python(source, settings)
    return search.bundle()


def of_r(
    source: str, helpers: Mapping[str, str], folders: Sequence[Path], settings: Mapping[str, Any]
) -> Bundle:
    """The files that an R file or its `helpers` name, other than R code."""
    search = _Search(folders, helpers)
    for label, code in {"": source, **helpers}.items():
        for text in [*strings_read(code), *_texts(settings)]:
            search.named(text, posixpath.dirname(label), bool(_HANDLES_PATHS.search(code)))
    data = {k: content for k, content in search.files.items() if not k.lower().endswith(".r")}
    return Bundle(dict(sorted(data.items())), search.left_out)


def of_strings(strings: Iterable[str]) -> Bundle:
    """The files in the working directory that an object's code or settings name."""
    search = _Search([Path()])
    for text in sorted(strings):
        search.named(text, "", any_folder=False)
    return search.bundle()

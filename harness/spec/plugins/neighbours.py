"""Finding the files beside a plug-in that it may use, from its text and without running it.

Its code travels with it. A data file does only if the code lists it in DATA_FILES, since a string
may name a secret, or a table of patients, that no fit reads.
"""

import ast
import glob
import os
import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from dgps import InputError
from dgps.text_files import is_hidden
from estimators.rbridge.helpers import strings_listed, strings_read
from harness.spec import markers
from harness.spec.plugins.bundle import Bundle, content_hash
from harness.spec.plugins.imports import is_library, syntax_nodes

MAX_FILES, MAX_BYTES = 1000, 50 << 20
LISTED = "DATA_FILES"

_HANDLES_PATHS = re.compile(r"__file__|Path\b|os\.path|glob|listdir|file\.path|list\.files")
_PATH_WRITE_METHODS = {"write_text", "write_bytes", "mkdir", "touch", "open"}
"""Methods whose object is the path written. Other writing calls take the path as an argument."""
_WRITES = re.compile(
    r"save\w*|dump|write_\w+|to_(csv|parquet|excel|json|pickle|feather|hdf|netcdf)|mkdir|makedirs"
    r"|touch|FileHandler|basicConfig"
)
_BUILDS_PATHS = {"Path", "join", "joinpath", "with_name", "with_suffix", "resolve", "str", "format"}


def _is_bundled(path: Path) -> bool:
    """False for hidden files, Python's cache, and lagbench's results folders."""
    results = any((path / name).exists() for name in markers.ALL)
    return not (results or path.name.startswith(".") or path.name == "__pycache__")


def _walk(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
    elif _is_bundled(path):
        for child in filter(_is_bundled, sorted(path.iterdir())):
            if not (child.is_symlink() and child.is_dir()):
                yield from _walk(child) if child.is_dir() or child.is_file() else ()


def _function_name(call: ast.Call) -> str:
    return str(getattr(call.func, "attr", None) or getattr(call.func, "id", ""))


def _path_pieces(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes of a path expression, except those inside a call that may read a file."""
    if not isinstance(node, ast.Call) or _function_name(node) in _BUILDS_PATHS:
        yield node
        for child in ast.iter_child_nodes(node):
            yield from _path_pieces(child)


def _is_writing(call: ast.Call) -> bool:
    name = _function_name(call)
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    modes = {node.value for node in given if isinstance(node, ast.Constant)}
    return bool(_WRITES.fullmatch(name) or (name == "open" and modes & {"w", "a", "wb", "ab", "x"}))


def _python_names(text: str | bytes) -> tuple[set[str], list[str]]:
    """The top-level modules that the code imports, and its strings, except paths that it writes.

    An f-string that ends in a file suffix becomes a glob pattern.
    """
    modules, strings, skipped = set(), [], set[int]()
    for node in syntax_nodes(text):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules |= {node.module} if node.module else {alias.name for alias in node.names}
        elif isinstance(node, ast.Call) and _is_writing(node):
            targets = [*node.args[:1], *(keyword.value for keyword in node.keywords)]
            if isinstance(node.func, ast.Attribute) and node.func.attr in _PATH_WRITE_METHODS:
                targets.append(node.func.value)
            skipped |= {id(piece) for target in targets for piece in _path_pieces(target)}
        elif isinstance(node, ast.JoinedStr) and id(node) not in skipped:
            skipped |= set(map(id, node.values))
            pieces = (p.value if isinstance(p, ast.Constant) else "*" for p in node.values)
            pattern = "".join(map(str, pieces))
            if re.search(r"\.\w+$", pattern) and posixpath.splitext(pattern)[0].strip("*/"):
                strings.append(pattern)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            strings += [] if id(node) in skipped else [node.value]
    return {name.partition(".")[0] for name in modules}, strings


def _python_listed(text: str | bytes) -> Iterator[str]:
    """The strings that the code assigns to `LISTED`."""
    for node in syntax_nodes(text):
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            if any(getattr(target, "id", None) == LISTED for target in targets):
                try:
                    yield from _strings_in(ast.literal_eval(node.value))
                except (ValueError, TypeError):
                    raise InputError(f"{LISTED} must be a list of plain strings.") from None


def _strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for element in value.values() if isinstance(value, Mapping) else value:
            yield from _strings_in(element)
    elif isinstance(value, str | Path):
        yield str(value)


class _Search:
    """Collects a plug-in's files, seeking relative paths in each of `folders` in turn.

    The first folder is the plug-in's own.
    """

    def __init__(self, folders: Sequence[Path], known: Iterable[str] = ()) -> None:
        self.folders, self.known = folders, set(known)
        self.files: dict[str, bytes] = {}
        self.paths: dict[str, Path] = {}
        self.left_out: dict[str, Path] = {}
        self.listed: set[str] = set()

    def add(self, label: str, path: Path) -> list[str]:
        """Add a file or a whole folder, if there is room. Returns the labels of its files.

        One that is hidden is never read.
        """
        if is_hidden(label):
            self.left_out[label] = path.absolute()
            return []
        try:
            paths = {
                posixpath.normpath(posixpath.join(label, file.relative_to(path).as_posix())): file
                for file in islice(_walk(path), MAX_FILES + 1)
            }
            new = {k: file for k, file in paths.items() if k not in {*self.files, *self.known}}
            size = sum(map(len, self.files.values())) + sum(p.stat().st_size for p in new.values())
            if len(self.files) + len(new) > MAX_FILES or size > MAX_BYTES:
                self.left_out[label] = path.absolute()
                return []
            self.files |= {name: file.read_bytes() for name, file in new.items()}
            self.paths |= {name: file.absolute() for name, file in new.items()}
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}.") from None
        return list(paths)

    def add_named(self, text: str, here: str, any_folder: bool) -> list[str]:
        """Add the file, folder or glob pattern that a string names. Returns their labels.

        A word without a slash is taken for a folder only with `any_folder`.
        """
        name = posixpath.normpath(text)
        if len(text) > 250 or os.path.isabs(text) or not name.strip("./*") or "\0" in text:  # noqa: PTH117
            return []
        for label in dict.fromkeys([posixpath.normpath(posixpath.join(here, name)), name]):
            for folder in self.folders:
                # Unlike Path's, these tests are false for text that cannot be a path.
                path = folder / label
                if os.path.isfile(path) or (os.path.isdir(path) and (any_folder or "/" in text)):  # noqa: PTH112, PTH113
                    return self.add(label, path)
            if "*" in name and re.search(r"\.\w+$", name):
                matches = sorted(islice(glob.iglob(label, root_dir=self.folders[0]), MAX_FILES))  # noqa: PTH207
                if matches:
                    return [k for m in matches for k in self.add(m, self.folders[0] / m)]
        return []

    def add_listed(self, texts: Iterable[str], here: str) -> None:
        for text in texts:
            if not (labels := self.add_named(text, here, any_folder=True)):
                raise InputError(
                    f"{LISTED} lists {text!r}, which must be a relative path to files that exist, "
                    f"are not hidden, and are within {MAX_FILES:,} files and {MAX_BYTES >> 20} MB."
                )
            self.listed |= set(labels)

    def bundle(self) -> Bundle:
        labels = sorted(self.files)
        unsent = [k for k in labels if k not in self.listed and not k.endswith(".py")]
        return Bundle(
            {label: self.files[label] for label in labels if label not in unsent},
            self.left_out | {label: self.paths[label] for label in unsent},
            {label: content_hash(self.files[label]) for label in unsent},
            {label: self.paths[label] for label in labels if label in self.listed},
        )


def of_python(source: str, folders: Sequence[Path], settings: Mapping[str, Any]) -> Bundle:
    """The modules beside a Python file that it imports, and the files that they all name."""
    search = _Search(folders)
    waiting: list[tuple[str, str | bytes, list[str]]] = [("", source, list(_strings_in(settings)))]
    while waiting:
        here, code, given = waiting.pop()
        modules, strings = _python_names(code)
        before = set(search.files)
        for name in sorted(modules):
            file, package = folders[0] / f"{name}.py", folders[0] / name
            path = package if package.is_dir() and any(package.glob("*.py")) else file
            if path.exists() and not is_library(name):
                search.add(path.name, path)
        for text in [*strings, *given]:
            search.add_named(text, here, bool(_HANDLES_PATHS.search(str(code))))
        search.add_listed(_python_listed(code), here)
        new = sorted(search.files.keys() - before)
        waiting += [(posixpath.dirname(k), search.files[k], []) for k in new if k.endswith(".py")]
    return search.bundle()


def of_r(
    source: str, helpers: Mapping[str, str], folders: Sequence[Path], settings: Mapping[str, Any]
) -> Bundle:
    """The files that an R file or its `helpers` name, other than R code."""
    search = _Search(folders, helpers)
    for label, code in {"": source, **helpers}.items():
        for text in [*strings_read(code), *_strings_in(settings)]:
            search.add_named(text, posixpath.dirname(label), bool(_HANDLES_PATHS.search(code)))
        search.add_listed(strings_listed(code, LISTED), posixpath.dirname(label))
    search.files = {k: v for k, v in search.files.items() if not k.lower().endswith(".r")}
    return search.bundle()


def of_object(value: object, strings: Iterable[str]) -> Bundle:
    """The files in the working directory that an object lists, or that its `strings` name."""
    search = _Search([Path()])
    for text in sorted(strings):
        search.add_named(text, "", any_folder=False)
    search.add_listed(_strings_in(getattr(value, LISTED, ())), "")
    return search.bundle()

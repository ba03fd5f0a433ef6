"""Watching which files a user's code reads as it runs, since its text does not name them all.

Python tells an audit hook of each file that it opens, and the R bridge does likewise. Compiled
readers such as Arrow's tell nobody, but most first pass the path to `os.path.expanduser`.
"""

import hashlib
import importlib.util
import os
import stat
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from estimators.rbridge.helpers import FILE_EVENT
from harness.spec.plugins.bundle import is_copy
from harness.spec.plugins.imports import LAGBENCH, is_installed

_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/lib", "/usr/lib", "/usr/share", "/System", "/Library")
_CACHES = {"__pycache__", ".cache", "Caches", ".nbi", ".nbc"}
_WRITING = os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_EXCL
_CLOCK_SECONDS = 0.02
"""A file's time may lag the clock by this much."""
_MOST_RECALLED = 50
"""How many files read by earlier fits count for a later one. All those read on loading count."""


class Opened(NamedTuple):
    """A file that was read, or one that was written, which has no `hash`.

    Its `name` is relative to the working directory if it was opened so.
    """

    name: str
    path: str
    hash: str | None


@lru_cache(maxsize=4096)
def _hash(path: Path, *state: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def file_hash(path: Path) -> str | None:
    """The hash of a file's content, cached until the file changes. None if it cannot be read."""
    with suppress(OSError):
        if stat.S_ISREG((info := path.stat()).st_mode):
            return _hash(path, info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns)
    return None


@lru_cache(maxsize=4096)
def _holds_users_files(folder: Path) -> bool:
    """False for the folders of the system, of installed packages and of caches.

    Also false for the copy of a plug-in's folder, whose files are in its identity already.
    """
    others = [*map(Path, _SYSTEM), *(Path(__file__).resolve().parents[3] / k for k in LAGBENCH)]
    if _CACHES & {*folder.parts} or any(map(folder.is_relative_to, others)):
        return False
    return not (is_copy(folder) or is_installed(folder / "any"))


@dataclass
class _History:
    """The files that a plug-in has opened in this process: as it `loaded`, and all it `read`."""

    loaded: dict[Opened, None] = field(default_factory=dict)
    read: dict[Opened, None] = field(default_factory=dict)
    paths: set[Path] = field(default_factory=set)


class Watch:
    """Records file access. After `end`, `files` are those that were read or written.

    They include files that were read earlier in this process, whose content the code may have kept.
    """

    def __init__(self, histories: list[_History]) -> None:
        self.files: list[Opened] = []
        self._histories = histories
        self._start = time.time()
        self._folder = Path.cwd()
        self._read: dict[Opened, None] = {}
        self._to_check_at_end: dict[tuple[Path, str, str], None] = {}

    def note(self, given: Any, use: str, folder: str | None = None) -> None:
        """`use` is "read", "written", "updatable" if open for both, or "named" if not known."""
        path = Path(folder or Path.cwd(), text := os.fsdecode(given))
        if path.suffix == ".pyc":
            path = Path(importlib.util.source_from_cache(path))
        is_relative = not Path(text).is_absolute() or is_copy(path)
        if path.suffix in _CACHES or not _holds_users_files((path := path.resolve()).parent):
            return
        inside = is_relative and path.is_relative_to(self._folder)
        name = path.relative_to(self._folder).as_posix() if inside else str(path)
        if use == "read":
            self._note_read(path, name)
        else:
            self._to_check_at_end[path, name, use] = None

    def _changed_since_start(self, path: Path) -> bool:
        return self._start - _CLOCK_SECONDS < path.stat().st_mtime < time.time() + _CLOCK_SECONDS

    def _note_read(self, path: Path, name: str) -> None:
        # A just-changed file that was never read before was made by compiled code or a subprocess.
        known = any(path in history.paths for history in self._histories)
        if (known or not self._changed_since_start(path)) and (content := file_hash(path)):
            self._read[Opened(name, str(path), content)] = None

    def end(self, loading: bool) -> None:
        written: dict[Opened, None] = {}
        for path, name, use in self._to_check_at_end:
            with suppress(OSError):
                if not path.is_file():
                    continue
                if (self._changed_since_start(path) and use == "updatable") or use == "written":
                    written[Opened(name, str(path), None)] = None
                else:
                    self._note_read(path, name)
        files = self._read | written
        for history in self._histories:
            files |= history.loaded | dict.fromkeys(islice(history.read, _MOST_RECALLED))
            history.loaded |= self._read | written if loading else {}
            history.read |= self._read
            history.paths |= {Path(file.path) for file in self._read}
        made = {file.path for file in files if not file.hash}
        self.files = [file for file in files if not (file.hash and file.path in made)]


_histories = defaultdict[str, _History](_History)
_watches: list[Watch] = []
_thread = threading.local()
_expanduser = os.path.expanduser


def _note(given: Any, use: str, folder: str | None = None) -> None:
    """Pass a file to the current watch. Hashing opens the file, and that access is ignored."""
    if _watches and not getattr(_thread, "noting", False):
        _thread.noting = True
        try:
            with suppress(OSError, RuntimeError, TypeError, ValueError, IndexError):
                _watches[-1].note(given, use, folder)
        finally:
            _thread.noting = False


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watches:
        return
    # A traceback reads the source of its frames, through `tokenize`.
    if event == "open" and sys._getframe(1).f_globals.get("__name__") != "tokenize":
        reading = "updatable" if arguments[2] & os.O_RDWR else "read"
        _note(arguments[0], "written" if arguments[2] & _WRITING else reading)
    elif event == "os.rename":
        _note(arguments[1], "written")
    elif event == "sqlite3.connect":
        _note(arguments[0], "updatable")
    elif event == FILE_EVENT:
        _note(*arguments)


def _noting_expanduser(path: Any) -> Any:
    _note(expanded := _expanduser(path), "named")
    return expanded


@cache
def _install_hooks() -> None:
    """An audit hook cannot be removed, so only a process that runs users' code gets one."""
    sys.addaudithook(_audit)
    os.path.expanduser = _noting_expanduser


@contextmanager
def watching(plug_ins: Iterable[str], loading: bool = False) -> Iterator[Watch]:
    """Record the files that the plug-ins with these keys open, if there are any keys.

    Enter it before `Bundle.at_home`, which changes the working directory.
    """
    watch = Watch(histories := [_histories[key] for key in plug_ins])
    if not histories:
        yield watch
        return
    _install_hooks()
    _watches.append(watch)
    try:
        yield watch
    finally:
        _watches.pop()
        watch.end(loading)

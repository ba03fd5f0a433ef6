"""The files that a plug-in uses, and the copy of its folder in each process that runs it."""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import AbstractContextManager, chdir, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import islice
from pathlib import Path

from filelock import FileLock, Timeout

from harness.spec.seeds import fingerprint

_PREFIX = "lagbench_plug-ins_"
_MOST_LINKS = 2000
_copies: dict[str, Path] = {}
_locks: list[FileLock] = []


def content_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


@cache
def copies_root() -> Path:
    """This process's folder for copies. Those that killed processes left are cleared away."""
    for old in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/ready"):
        with suppress(OSError, Timeout), FileLock(old.with_name("owner"), timeout=0):
            shutil.rmtree(old.parent)
    root = Path(tempfile.mkdtemp(prefix=_PREFIX)).resolve()
    _locks.append(lock := FileLock(root / "owner", thread_local=False))
    lock.acquire()
    (root / "ready").touch()
    atexit.register(_remove, root, os.getpid())
    return root


def is_copy(path: Path) -> bool:
    """Whether the path lies in some process's copy of a plug-in's folder."""
    return any(step.startswith(_PREFIX) for step in path.parts)


def _remove(root: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(root, ignore_errors=True)


@dataclass(frozen=True)
class Bundle:
    """A plug-in's files, each by its path from the plug-in's folder.

    `files` has the contents of those that are stored and sent to nodes: its code, and the data that
    its author lists, which came from `listed`. Any other stays where `left_out` says. Of those,
    `unsent` has the hashes.
    """

    files: Mapping[str, bytes] = field(default_factory=dict)
    left_out: Mapping[str, Path] = field(default_factory=dict)
    unsent: Mapping[str, str] = field(default_factory=dict)
    listed: Mapping[str, Path] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.files or self.left_out)

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"Bundle({self.key})"

    @cached_property
    def hashes(self) -> dict[str, str]:
        sent = {label: content_hash(content) for label, content in self.files.items()}
        return dict(sorted({**sent, **self.unsent}.items()))

    @cached_property
    def key(self) -> str:
        return fingerprint(self.hashes, {label: str(p) for label, p in self.left_out.items()})

    @property
    def has_data(self) -> bool:
        return any(not label.endswith(".py") for label in (*self.files, *self.left_out))

    def home(self) -> Path:
        """The copy of the plug-in's folder, which is made when it is first needed."""
        if self.key not in _copies:
            labels = [*self.files, *self.left_out]
            depth = max(label.split("/").count("..") for label in labels)
            home = Path(tempfile.mkdtemp(dir=copies_root()), *["up"] * depth, "plug-in")
            home.mkdir(parents=True)
            for label in labels:
                (path := home / label).parent.mkdir(parents=True, exist_ok=True)
                if label in self.files:
                    path.write_bytes(self.files[label])
                elif not path.exists():
                    # On Windows, only an administrator may make a symbolic link.
                    link_to = path.hardlink_to if os.name == "nt" else path.symlink_to
                    with suppress(OSError):
                        link_to(self.left_out[label])
            _copies[self.key] = home
        return _copies[self.key]

    def at_home(self) -> AbstractContextManager[object]:
        """Work in the copy of the plug-in's folder, if it has data files.

        The working directory's entries are linked into it, so other relative paths still work.
        """
        if not self.has_data:
            return nullcontext()
        if (key := f"{self.key} {Path.cwd()}") not in _copies and Path.cwd() != self.home():
            _copies[key] = home = self.home()
            with suppress(OSError):
                for path in islice(Path.cwd().iterdir(), _MOST_LINKS):
                    if path.suffix != ".py" and not os.path.lexists(home / path.name):
                        (home / path.name).symlink_to(path)
        return chdir(self.home())

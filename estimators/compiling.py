"""What one user's processes on a machine share about compiling kernels. It needs no numba."""

import getpass
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_MARKER = "compiling"
_PATIENCE_SECONDS = 120.0


def _folder() -> Path:
    return Path(tempfile.gettempdir(), f"lagbench-kernels-{getpass.getuser()}")


def private_folder() -> Path | None:
    """A temporary folder that no other user can write to, or None."""
    try:
        (folder := _folder()).mkdir(mode=0o700, exist_ok=True)
        # On Windows, each user has a temporary folder of their own.
        return folder if sys.platform == "win32" or folder.lstat().st_uid == os.getuid() else None
    except (OSError, KeyError):
        return None


@contextmanager
def one_at_a_time(kernel: str) -> Iterator[None]:
    """Wait for any process that is compiling this kernel, so as to find it in the cache."""
    with ExitStack() as stack:
        if folder := private_folder():
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(folder / f"{kernel}.lock", _PATIENCE_SECONDS))
        yield


def announce() -> None:
    if folder := private_folder():
        with suppress(OSError):
            (folder / _MARKER).touch()


def announced_since(when: float) -> bool:
    """Whether some process has begun to compile a kernel since this `time.time()`."""
    with suppress(OSError, KeyError):
        return (_folder() / _MARKER).stat().st_mtime > when
    return False

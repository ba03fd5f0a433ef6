"""Starting the plain processes that serve as workers.

A worker takes as long to load its libraries as the command does. This module loads none, so that
a command can start its first worker `ahead`, and both load at once.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

from harness.questions.threads import ONE_THREAD

_SERVE = "import gc; gc.set_threshold(50_000); from harness.workers.child import serve; serve({})"


class Child(NamedTuple):
    """A worker's `process`, and the file that takes what it prints."""

    process: subprocess.Popen[bytes]
    log: IO[bytes]


_ahead: list[Child] = []


def new_child() -> Child:
    """A worker that has had no order: the one that was started ahead, if there is one."""
    if _ahead:
        return _ahead.pop()
    log = tempfile.TemporaryFile()  # noqa: SIM115
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _SERVE.format(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        env=os.environ | ONE_THREAD,
        start_new_session=True,
    )
    return Child(process, log)


@contextmanager
def ahead(wanted: bool) -> Iterator[None]:
    """Start a worker now, if it is `wanted`, and end it afterwards if nothing has taken it."""
    if wanted:
        _ahead.append(new_child())
    try:
        yield
    finally:
        while _ahead:
            process, log = _ahead.pop()
            with process, log:
                process.kill()

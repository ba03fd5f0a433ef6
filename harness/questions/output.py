"""Keeping what a fit prints or logs, from Python, from R and from compiled code."""

import ctypes
import io
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass

MAX_BYTES = 8000
"""Of a longer output, the start and the end are kept."""

_MAX_FILE_BYTES = 1 << 20
_C_LIBRARY = ctypes.CDLL(None) if os.name == "posix" else None
_sink: dict[int, int] = {}
"""The file that takes the output, by the id of the process that opened it."""


@dataclass
class Output:
    text: str = ""


def collect_in(descriptor: int) -> None:
    """Use this readable file, so that another process can read the output after a crash."""
    _sink[os.getpid()] = descriptor


def _file() -> int:
    if os.getpid() not in _sink:
        with tempfile.TemporaryFile() as file:
            collect_in(os.dup(file.fileno()))
    return _sink[os.getpid()]


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
        with suppress(Exception):
            stream.flush()  # type: ignore[union-attr]
    if _C_LIBRARY:
        _C_LIBRARY.fflush(None)


def _read(file: int, start: int) -> str:
    def piece(at: int, size: int) -> str:
        os.lseek(file, at, os.SEEK_SET)
        return os.read(file, size).decode(errors="replace")

    end, half = os.lseek(file, 0, os.SEEK_END), MAX_BYTES // 2
    if end - start <= MAX_BYTES:
        return piece(start, end - start)
    gap = f"\n[{end - start - MAX_BYTES:,} bytes left out]\n"
    return piece(start, half) + gap + piece(end - half, half)


class _Console(io.TextIOWrapper):
    """Stays usable after the fit, since a method may keep a reference to it."""

    def close(self) -> None:
        self.flush()


_CONSOLE = _Console(
    io.FileIO(2, "w", closefd=False), "utf-8", "backslashreplace", write_through=True
)


def _log_to_console(stack: ExitStack) -> None:
    """Records of level INFO and above go to the console, unless a handler sends them there."""
    root, handler = logging.getLogger(), logging.StreamHandler(_CONSOLE)
    consoles = (sys.stdout, sys.stderr, _CONSOLE)
    if not any(getattr(existing, "stream", None) in consoles for existing in root.handlers):
        handler.setFormatter(logging.Formatter("%(levelname)s %(name)s: %(message)s"))
        root.addHandler(handler)
        stack.callback(root.removeHandler, handler)
    if root.level > logging.INFO:
        stack.callback(root.setLevel, root.level)
        root.setLevel(logging.INFO)


@contextmanager
def kept_output() -> Iterator[Output]:
    """Divert this process's output. Its text is set when the block ends."""
    output, file = Output(), _file()
    _flush()
    if (start := os.lseek(file, 0, os.SEEK_END)) > _MAX_FILE_BYTES:
        os.ftruncate(file, start := os.lseek(file, 0, os.SEEK_SET))
    with ExitStack() as stack:
        for descriptor in (1, 2):
            stack.callback(os.close, saved := os.dup(descriptor))
            stack.callback(os.dup2, saved, descriptor)
            os.dup2(file, descriptor)
        _log_to_console(stack)
        stack.enter_context(redirect_stdout(_CONSOLE))
        stack.enter_context(redirect_stderr(_CONSOLE))
        stack.callback(_flush)
        yield output
    output.text = _read(file, start)

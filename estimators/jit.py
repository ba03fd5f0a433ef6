"""Compiling kernels with numba, cached on disk wherever there is room."""

import getpass
import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

Kernel = Callable[..., Any]

# Fused multiply-adds and reordered sums, but infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


def _inputs(module: ModuleType, found: dict[str, bytes]) -> dict[str, bytes]:
    """The source and constants of a module, and of those that it takes code from, by name."""
    path, package = getattr(module, "__file__", None), module.__name__.partition(".")[0]
    if module.__name__ in found or not path:
        return found
    values = {k: v for k, v in vars(module).items() if not k.startswith("__")}
    constants = {k: v for k, v in values.items() if isinstance(v, int | float | tuple)}
    found[module.__name__] = Path(path).read_bytes() + repr(constants).encode()
    for value in values.values():
        # numba keeps a kernel's Python function as `py_func`, and an intrinsic's as `_defn`.
        plain = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        if (
            isinstance(value, ModuleType)
            or plain
            or any(value is own for own in (inline, kernel, bare))
        ):
            home = inspect.getmodule(plain or value)
            if home and home.__name__.partition(".")[0] == package:
                _inputs(home, found)
    return found


def kernel(function: Kernel, **options: Any) -> Kernel:
    """numba caches beside the source, else in the user's cache folder, else where we say.

    It compiles in the helpers and constants of other files, but looks only at the kernel's own
    file for changes. Its cache is named after the function, so their hash goes into that name.
    """
    inputs = _inputs(sys.modules[function.__module__], {})
    function.__qualname__ += "_" + hashlib.sha256(b"".join(inputs.values())).hexdigest()[:12]
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        folder = Path(tempfile.gettempdir(), f"lagbench-kernels-{getpass.getuser()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        # A cache is executable code, so one that another user could have written is not used.
        # On Windows, each user has a temporary folder of their own.
        mine = sys.platform == "win32" or folder.lstat().st_uid == os.getuid()
        if mine:
            numba.config.CACHE_DIR = str(folder)
        return numba.njit(cache=mine, **_OPTIONS, **options)(function)


def bare(function: Kernel) -> Kernel:
    """A kernel that makes no arrays, and so is spared counting its references to them."""
    return kernel(function, _nrt=False, forceinline=True)


def inline(function: Kernel) -> Kernel:
    """For small helpers of kernels; LLVM folds them into the caller."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)

"""Compiling kernels with numba, cached on disk wherever there is room."""

import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

Kernel = Callable[..., Any]

# Fused multiply-adds and reordered sums, but infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


def kernel(function: Kernel) -> Kernel:
    """numba caches beside the source, else in the user's cache folder, else where we say."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        folder = Path(tempfile.gettempdir(), f"lagbench-kernels-{getpass.getuser()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        # A cache is executable code, so one that another user could have written is not used.
        mine = folder.lstat().st_uid == os.getuid()
        if mine:
            numba.config.CACHE_DIR = str(folder)
        return numba.njit(cache=mine, **_OPTIONS)(function)


def inline(function: Kernel) -> Kernel:
    """For small helpers of kernels; LLVM folds them into the caller."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)

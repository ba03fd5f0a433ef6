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


def _inputs(module: ModuleType, sources: dict[str, bytes]) -> dict[str, bytes]:
    """The source and constants of a module, and of those that it takes code from, by name."""
    path, package = getattr(module, "__file__", None), module.__name__.partition(".")[0]
    if module.__name__ in sources or not path:
        return sources
    values = {k: v for k, v in vars(module).items() if not k.startswith("__")}
    constants = {k: v for k, v in values.items() if isinstance(v, int | float | tuple)}
    sources[module.__name__] = Path(path).read_bytes() + repr(constants).encode()
    for value in values.values():
        # numba keeps a kernel's Python function as `py_func`, and an intrinsic's as `_defn`.
        python_function = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        is_decorator = any(value is decorator for decorator in (inline, kernel, bare))
        if isinstance(value, ModuleType) or python_function or is_decorator:
            defining_module = inspect.getmodule(python_function or value)
            if defining_module and defining_module.__name__.partition(".")[0] == package:
                _inputs(defining_module, sources)
    return sources


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile a function, with a cache beside its source, in the user's cache, or in a temp folder.

    numba compiles in the helpers and constants of other files, but looks only at the kernel's own
    file for changes. The cache is named after the function, so their hash goes into that name.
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
        is_private = sys.platform == "win32" or folder.lstat().st_uid == os.getuid()
        if is_private:
            numba.config.CACHE_DIR = str(folder)
        return numba.njit(cache=is_private, **_OPTIONS, **options)(function)


def bare(function: Kernel) -> Kernel:
    """Compile a kernel that allocates no arrays, and so needs no reference counting."""
    return kernel(function, _nrt=False, forceinline=True)


def inline(function: Kernel) -> Kernel:
    """Compile a small helper of kernels, which LLVM inlines into its callers."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)

"""Compiling kernels with numba, cached on disk wherever there is room."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import event

from estimators import compiling

Kernel = Callable[..., Any]

# Fused multiply-adds and reordered sums, but infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_PROCESSOR = repr(
    (
        numba.config.CPU_NAME or llvm.get_host_cpu_name(),
        numba.config.CPU_FEATURES or llvm.get_host_cpu_features().flatten(),
        bool(numba.config.ENABLE_AVX),
    )
).encode()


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
        is_decorator = any(
            value is decorator for decorator in (helper, inline, spliced, kernel, bare)
        )
        if isinstance(value, ModuleType) or python_function or is_decorator:
            defining_module = inspect.getmodule(python_function or value)
            if defining_module and defining_module.__name__.partition(".")[0] == package:
                _inputs(defining_module, sources)
    return sources


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile a function, with a cache beside its source, in the user's cache, or in a temp folder.

    numba compiles in the helpers and constants of other files, but looks only at the kernel's own
    file for changes. The cache is named after the function, so their hash goes into that name.
    So does the processor: numba numbers a function's files without a lock, so nodes that share a
    cache could otherwise be given each other's code.
    """
    inputs = _inputs(sys.modules[function.__module__], {})
    function.__qualname__ += (
        "_" + hashlib.sha256(b"".join([_PROCESSOR, *inputs.values()])).hexdigest()[:12]
    )
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        # A cache is executable code, so one that another user could have written is not used.
        if folder := compiling.private_folder():
            numba.config.CACHE_DIR = str(folder)
        dispatcher = numba.njit(cache=bool(folder), **_OPTIONS, **options)(function)
    if load_or_compile := getattr(dispatcher, "compile", None):

        def in_turn(signature: Any) -> Any:
            with compiling.one_at_a_time(f"{function.__module__}.{function.__name__}"):
                return load_or_compile(signature)

        dispatcher.compile = in_turn
    return dispatcher


class Direct:
    """A kernel for a caller whose arguments keep their types, which are looked up only once.

    For named tuples of arrays, that look-up takes as long as a small kernel.
    """

    def __init__(self, function: Any) -> None:
        self._function, self._compiled = function, None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled:
            return self._compiled(*arguments)
        result = self._function(*arguments)
        if len(overloads := self._function.overloads) == 1:
            self._compiled = next(iter(overloads.values())).entry_point
        return result


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("estimators."):
            compiling.announce()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def bare(function: Kernel) -> Kernel:
    """Compile a kernel that allocates no arrays, and so needs no reference counting."""
    return kernel(function, _nrt=False, forceinline=True)


def helper(function: Kernel, **options: Any) -> Kernel:
    """Compile a function that only kernels call, and that allocates no arrays."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS, **options)(function)


def inline(function: Kernel) -> Kernel:
    """A `helper` that LLVM inlines into its callers."""
    return helper(function, forceinline=True)


def spliced(function: Kernel) -> Kernel:
    """A `helper` with one caller, into which numba copies it, so as not to compile it twice."""
    return helper(function, inline="always")

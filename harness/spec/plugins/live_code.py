"""Hashes of the code and values that an object in memory depends on.

They follow a class to its methods, and a function to the globals that it reads. They are of
compiled code without its place in a file, so restarting a kernel or editing a comment changes
none. Installed code counts by its name alone.
"""

import copyreg
import dis
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from dgps import Dataset, InputError
from harness.spec.plugins.imports import LAGBENCH, is_installed, is_users
from harness.spec.released_layout import FORMER_MODULES, with_released_fields

_PLAIN = (type(None), bool, int, float, complex, bytes, range, slice, type(...))
_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__qualname__", "__firstlineno__"),
    *("__annotations__", "__abstractmethods__", "_abc_impl", "__signature__", "__class_vars__"),
    *("__static_attributes__", "__slotnames__", "__orig_bases__", "__parameters__", "__slots__"),
    *("__dataclass_fields__", "__dataclass_params__", "__annotate_func__", "__annotations_cache__"),
}
_DESCRIPTORS = (types.MemberDescriptorType, types.GetSetDescriptorType)


def _hash(*pieces: Any) -> str:
    return hashlib.sha256(repr(pieces).encode(errors="backslashreplace")).hexdigest()[:16]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)


def _by_name(item: Any) -> Any:
    """What its module and name lead to, or None."""
    found: Any = sys.modules.get(getattr(item, "__module__", None) or "")
    for step in getattr(item, "__qualname__", "").split("."):
        found = getattr(found, step, None)
    return found


class LiveCode:
    """What `hash_of` has met so far.

    `hashes` has an entry for each of the user's classes and functions and each global that they
    read, and `listings` the source of those whose source can be found. `modules` are the user's
    modules among them, and `strings` all their text, which may name files.
    """

    def __init__(self) -> None:
        self.hashes: dict[str, str] = {"Python": ".".join(map(str, sys.version_info[:2]))}
        self.listings: dict[str, str] = {}
        self.modules: set[str] = set()
        self.strings: set[str] = set()
        self._seen: dict[int, tuple[Any, str]] = {}
        self._globals: set[tuple[str, str]] = set()
        self._is_users = functools.cache(is_users)

    def _owns(self, module: str | None) -> bool:
        if module != "__main__" and not self._is_users((module or "builtins").partition(".")[0]):
            return False
        self.modules |= {module} & sys.modules.keys() - {"__main__"}  # type: ignore[arg-type]
        return True

    def _record(self, name: str, found: str) -> None:
        self.hashes[name] = _hash(self.hashes[name], found) if name in self.hashes else found

    def hash_of(self, value: Any) -> str:
        if type(value) is str or isinstance(value, Path):
            self.strings.add(str(value))
            return _hash(str(value))
        if type(value) in _PLAIN:
            return _hash(value)
        if id(value) not in self._seen:
            # Within a cycle, an object stands for itself by its kind and name.
            is_code = isinstance(value, type | types.FunctionType)
            self._seen[id(value)] = (value, (value if is_code else type(value)).__qualname__)
            self._seen[id(value)] = (value, _hash(*self._pieces(value)))
        return self._seen[id(value)][1]

    def _pieces(self, value: Any) -> list[Any]:
        each = self.hash_of
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, types.CodeType):
            steps = [
                (
                    step.opname,
                    each(step.argval) if step.opcode in dis.hasconst else step.argrepr or step.arg,
                )
                for step in dis.get_instructions(value)
            ]
            names = [each(c) for c in value.co_consts if isinstance(c, tuple)]
            return [steps, names, value.co_varnames, value.co_argcount, value.co_exceptiontable]
        if type(value) in (list, tuple):
            return [type(value).__name__, *map(each, value)]
        if type(value) in (set, frozenset):
            return sorted(map(each, value))
        if type(value) in (dict, types.MappingProxyType):
            return [(each(key), each(item)) for key, item in value.items()]
        return self._instance(value)

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, cells = function.__code__, []
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                cells.append(cell.cell_contents)
        home = function.__globals__.get("__name__", "")
        ours = home.partition(".")[0] in LAGBENCH and Path(code.co_filename).is_file()
        installed = ours or (is_installed(Path(code.co_filename)) and home != "__main__")
        if installed or (_by_name(function) is function and not self._owns(home)):
            # A library's decorator may hold a function of the user's.
            wrapped = [c for c in cells if callable(c) or isinstance(c, (*_PLAIN, str))]
            by_name = _by_name(function) is function and not self._owns(function.__module__)
            home = FORMER_MODULES.get(home, home)
            return [home, code.co_qualname, *([] if by_name else map(self.hash_of, wrapped))]
        self._owns(home)
        name = function.__qualname__
        given = [code, function.__defaults__, function.__kwdefaults__, cells, vars(function)]
        read = {}
        for step in _instructions(code):
            if step.opname == "IMPORT_NAME" and self._is_users(step.argval.partition(".")[0]):
                raise InputError(
                    f"{name} imports your module {step.argval!r} as it runs, so the nodes would "
                    "lack it. Import it at the top of the script or notebook."
                )
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                read[step.argval] = function.__globals__[step.argval]
        self._record(name, _hash(*map(self.hash_of, given)))
        with suppress(OSError, TypeError, SyntaxError):
            self.listings[name] = inspect.getsource(code)
        return [name, *(self._global(key, item) for key, item in read.items() if key != "__name__")]

    def _global(self, name: str, value: Any) -> str:
        try:
            found = self.hash_of(value)
        except InputError as error:
            raise InputError(str(error).replace("it uses a ", f"it uses {name!r}, a ", 1)) from None
        # Two modules may each have a global of this name.
        if (name, found) not in self._globals:
            self._globals.add((name, found))
            self._record(name, found)
        return name

    def _class(self, kind: type) -> list[Any]:
        name, immutable = kind.__qualname__, kind.__flags__ & (1 << 8)
        if immutable or (not self._owns(kind.__module__) and _by_name(kind) is kind):
            return [FORMER_MODULES.get(kind.__module__, kind.__module__), name]
        members = {
            key: value
            for key, value in vars(kind).items()
            if key not in _BOOKKEEPING and not key.startswith(("__pydantic", "model_config"))
            if not isinstance(value, _DESCRIPTORS)
        }
        if issubclass(kind, BaseModel):
            members["defaults"] = {
                k: (f.default, f.default_factory) for k, f in kind.model_fields.items()
            }
        self._record(
            name, _hash(self.hash_of(kind.__bases__), self.hash_of(dict(sorted(members.items()))))
        )
        return [name]

    def _module(self, module: types.ModuleType) -> list[Any]:
        if module.__name__ != "__main__" and self._owns(module.__name__):
            for key, value in sorted(vars(module).items()):
                if not key.startswith("__"):
                    self._global(f"{module.__name__}.{key}", value)
        return [module.__name__]

    def _instance(self, value: Any) -> list[Any]:
        each, kind = self.hash_of, type(value)
        if isinstance(value, BaseModel):
            return [each(kind), each(dict(value)), each(value.__pydantic_private__)]
        if isinstance(value, property):
            return [each(value.fget), each(value.fset)]
        if isinstance(value, functools.cached_property):
            return [each(value.func)]
        if isinstance(value, types.MethodType):
            return [each(value.__func__), each(value.__self__)]
        # staticmethod, classmethod, lru_cache and numba's functions
        if "__wrapped__" in getattr(value, "__dict__", ()) or isinstance(
            value, staticmethod | classmethod
        ):
            return [kind.__name__, each(value.__wrapped__)]
        if (pandas := sys.modules.get("pandas")) and isinstance(
            value, pandas.DataFrame | pandas.Series
        ):
            columns = value.to_frame() if isinstance(value, pandas.Series) else value
            return [
                each(value.index.to_numpy()),
                [(str(k), each(c.to_numpy())) for k, c in columns.items()],
            ]
        if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            return [str(value.dtype), each(value.detach().cpu().double().numpy())]
        if kind is np.ndarray or isinstance(value, np.generic):
            content = (
                each(value.tolist())
                if value.dtype.hasobject
                else hashlib.sha256(value.tobytes()).hexdigest()
            )
            return [str(value.dtype), value.shape, content]
        return self._as_pickled(with_released_fields(value) if kind is Dataset else value)

    def _as_pickled(self, value: Any) -> list[Any]:
        kind = type(value)
        try:
            reduce: Any = copyreg.dispatch_table.get(kind)
            state = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            if kind.__name__ in ("_tuplegetter", "Logger") or inspect.ismethoddescriptor(value):
                return [kind.__name__]
            raise InputError(
                f"it uses a {kind.__name__}, which cannot be sent to a worker. Make it inside the "
                "method that needs it."
            ) from None
        if isinstance(state, str):
            return [getattr(value, "__module__", None), state]
        return [self.hash_of(list(p) if isinstance(p, Iterator) else p) for p in state]

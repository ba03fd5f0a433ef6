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
from harness.spec.released_layout import (
    FORMER_MODULES,
    released_members,
    released_values,
    with_released_fields,
)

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


def _look_up(definition: Any) -> Any:
    """The object at a class's or function's module and qualified name, or None."""
    target: Any = sys.modules.get(getattr(definition, "__module__", None) or "")
    for step in getattr(definition, "__qualname__", "").split("."):
        target = getattr(target, step, None)
    return target


class LiveCode:
    """Hashes values, and records the user's code that they depend on.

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

    def _note_if_users(self, module: str | None) -> bool:
        """Whether the module is the user's. If so it joins `modules`, unless it is `__main__`."""
        if module != "__main__" and not self._is_users((module or "builtins").partition(".")[0]):
            return False
        self.modules |= {module} & sys.modules.keys() - {"__main__"}  # type: ignore[arg-type]
        return True

    def _record(self, name: str, digest: str) -> None:
        self.hashes[name] = _hash(self.hashes[name], digest) if name in self.hashes else digest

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
        hash_of = self.hash_of
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, types.CodeType):
            steps = [(step.opname, self._argument(step)) for step in dis.get_instructions(value)]
            names = [hash_of(c) for c in value.co_consts if isinstance(c, tuple)]
            return [steps, names, value.co_varnames, value.co_argcount, value.co_exceptiontable]
        if type(value) in (list, tuple):
            return [type(value).__name__, *map(hash_of, value)]
        if type(value) in (set, frozenset):
            return sorted(map(hash_of, value))
        if type(value) in (dict, types.MappingProxyType):
            return [(hash_of(key), hash_of(entry)) for key, entry in value.items()]
        return self._instance(value)

    def _argument(self, step: dis.Instruction) -> Any:
        if step.opcode in dis.hasconst:
            return self.hash_of(step.argval)
        return step.argrepr or step.arg

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, cells = function.__code__, []
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                cells.append(cell.cell_contents)
        module = function.__globals__.get("__name__", "")
        ours = module.partition(".")[0] in LAGBENCH and Path(code.co_filename).is_file()
        installed = ours or (is_installed(Path(code.co_filename)) and module != "__main__")
        importable = _look_up(function) is function
        if installed or (importable and not self._note_if_users(module)):
            # A library's decorator may hold a function of the user's.
            wrapped = [c for c in cells if callable(c) or isinstance(c, (*_PLAIN, str))]
            by_name = importable and not self._note_if_users(function.__module__)
            module = FORMER_MODULES.get(module, module)
            return [module, code.co_qualname, *([] if by_name else map(self.hash_of, wrapped))]
        self._note_if_users(module)
        name = function.__qualname__
        definition = [code, function.__defaults__, function.__kwdefaults__, cells, vars(function)]
        used = {}
        for step in _instructions(code):
            if step.opname == "IMPORT_NAME" and self._is_users(step.argval.partition(".")[0]):
                raise InputError(
                    f"{name} imports your module {step.argval!r} as it runs, so the nodes would "
                    "lack it. Import it at the top of the script or notebook."
                )
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                used[step.argval] = function.__globals__[step.argval]
        self._record(name, _hash(*map(self.hash_of, definition)))
        with suppress(OSError, TypeError, SyntaxError):
            self.listings[name] = inspect.getsource(code)
        return [name, *(self._global(k, value) for k, value in used.items() if k != "__name__")]

    def _global(self, name: str, value: Any) -> str:
        try:
            digest = self.hash_of(value)
        except InputError as error:
            raise InputError(str(error).replace("it uses a ", f"it uses {name!r}, a ", 1)) from None
        # Two modules may each have a global of this name.
        if (name, digest) not in self._globals:
            self._globals.add((name, digest))
            self._record(name, digest)
        return name

    def _class(self, cls: type) -> list[Any]:
        name = cls.__qualname__
        immutable = cls.__flags__ & (1 << 8)  # Py_TPFLAGS_IMMUTABLETYPE
        if immutable or (not self._note_if_users(cls.__module__) and _look_up(cls) is cls):
            return [FORMER_MODULES.get(cls.__module__, cls.__module__), name]
        members = {
            key: value
            for key, value in vars(cls).items()
            if key not in _BOOKKEEPING and not key.startswith(("__pydantic", "model_config"))
            if not isinstance(value, _DESCRIPTORS)
        }
        if issubclass(cls, BaseModel):
            members |= released_members(cls)
        members = dict(sorted(members.items()))
        self._record(name, _hash(self.hash_of(cls.__bases__), self.hash_of(members)))
        return [name]

    def _module(self, module: types.ModuleType) -> list[Any]:
        if module.__name__ != "__main__" and self._note_if_users(module.__name__):
            for key, value in sorted(vars(module).items()):
                if not key.startswith("__"):
                    self._global(f"{module.__name__}.{key}", value)
        return [module.__name__]

    def _instance(self, value: Any) -> list[Any]:
        hash_of, kind = self.hash_of, type(value)
        if isinstance(value, BaseModel):
            settings = released_values(value)
            return [hash_of(kind), hash_of(settings), hash_of(value.__pydantic_private__)]
        if isinstance(value, property):
            return [hash_of(value.fget), hash_of(value.fset)]
        if isinstance(value, functools.cached_property):
            return [hash_of(value.func)]
        if isinstance(value, types.MethodType):
            return [hash_of(value.__func__), hash_of(value.__self__)]
        # staticmethod, classmethod, lru_cache and numba's functions
        is_wrapper = "__wrapped__" in getattr(value, "__dict__", ())
        if is_wrapper or isinstance(value, staticmethod | classmethod):
            return [kind.__name__, hash_of(value.__wrapped__)]
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(value, pandas.DataFrame | pandas.Series):
            frame = value.to_frame() if isinstance(value, pandas.Series) else value
            index = hash_of(value.index.to_numpy())
            return [index, [(str(k), hash_of(column.to_numpy())) for k, column in frame.items()]]
        if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            return [str(value.dtype), hash_of(value.detach().cpu().double().numpy())]
        if kind is np.ndarray or isinstance(value, np.generic):
            if value.dtype.hasobject:
                return [str(value.dtype), value.shape, hash_of(value.tolist())]
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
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

"""Pickling and hashing an estimator or a DGP that was given as an object, for the workers."""

import functools
import io
import json
import pickle
import sys
from contextlib import ExitStack
from typing import Any

import cloudpickle

from dgps.settings import InputError, Settings
from harness.spec.plugins.live_code import LiveCode
from harness.spec.plugins.neighbours import MAX_BYTES
from harness.spec.seeds import fingerprint

_CACHED = type(functools.cache(abs))


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _cached_property(function: Any, name: str) -> Any:
    descriptor = functools.cached_property(function)
    descriptor.attrname = name
    return descriptor


class _Pickler(cloudpickle.Pickler):
    """Also pickles functools' caches, which cloudpickle sends by name or not at all."""

    def __init__(self, file: io.BytesIO, modules: set[str]) -> None:
        super().__init__(file)
        self.users_modules = {"__main__", *modules}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CACHED) and value.__module__ in self.users_modules:
            return _cached, (value.__wrapped__, dict(value.cache_parameters()))
        if isinstance(value, functools.cached_property):
            return _cached_property, (value.func, value.attrname)
        return super().reducer_override(value)


def _pickled(value: Any, modules: set[str]) -> bytes:
    """Pickle a value with the code of the user's `modules`, which the nodes may not have."""
    with ExitStack() as stack:
        for name in modules - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            _Pickler(file := io.BytesIO(), modules).dump(value)
        except Exception as error:
            raise InputError(f"it cannot be sent to a worker: {error}.") from None
    if (size := file.tell()) > MAX_BYTES:
        raise InputError(
            f"with the values that it uses it takes {size >> 20:,} MB, more than the limit of "
            f"{MAX_BYTES >> 20} MB. Have it read them from a file."
        )
    return file.getvalue()


def json_or_hash(value: Any) -> Any:
    """A setting as a JSON value if it can be one, or else its type and its hash."""
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        code = LiveCode()
        return f"{type(value).__name__} {fingerprint(code.hash_of(value), code.hashes)[:10]}"


class Packed:
    """The object, its pickle, and the hashes of its code.

    The process that packed it never unpickles it: that would cut the user's class off from the
    globals of their notebook.
    """

    def __init__(self, value: Settings) -> None:
        code = LiveCode()
        try:
            code.hash_of(value)
            private = code.hash_of(value.__pydantic_private__)
        except RecursionError:
            raise InputError("the values that it uses are nested too deeply.") from None
        self.hashes = code.hashes | {"its private attributes": private}
        self.listings, self.strings = code.listings, code.strings
        self.settings = {key: json_or_hash(setting) for key, setting in value}
        self.key = fingerprint(self.hashes, self.settings)
        self._value: Any = value
        self._content = _pickled(value, code.modules)

    def __repr__(self) -> str:
        return f"Packed({self.key})"

    def __getstate__(self) -> dict[str, Any]:
        return {"key": self.key, "_content": self._content, "_value": None}

    @property
    def value(self) -> Any:
        if self._value is None:
            self._value = pickle.loads(self._content)
        return self._value

"""lagbench's own objects as format 2 hashed them, so that its folders still resume.

Those hashes took in the modules of our classes and the fields of a `Dataset`.
"""

import copy
import inspect
from typing import Any

from pydantic import BaseModel, ConfigDict, create_model

from dgps import Dataset

FORMER_MODULES = {
    "estimators.interface.base": "estimators.base",
    "estimators.interface.support": "estimators.support",
    "estimators.composition.groups_and_outcomes": "estimators.dividing",
    "harness.questions.tabulating": "harness.execution.tabulating",
}
"""The name that stands in hashes for each module that has moved."""

ADDED_SETTINGS = {"noise", "serial_sd", "serial_slow_root", "serial_quick_root"}
"""Settings that our classes have gained since. A user's subclass inherits them."""


def released_settings(cls: type[BaseModel]) -> list[str]:
    """A class's settings in their order, less the added ones that only our classes declare."""
    if ADDED_SETTINGS.isdisjoint(cls.model_fields):
        return list(cls.model_fields)
    declared = (
        key
        for base in reversed(cls.__mro__)
        for key in inspect.get_annotations(base)
        if key not in ADDED_SETTINGS or not base.__module__.startswith(("dgps.", "estimators."))
    )
    return [key for key in dict.fromkeys(declared) if key in cls.model_fields]


def released_members(cls: type[BaseModel]) -> dict[str, Any]:
    """What stands in a class's hash for its settings. Pydantic's `__hash__` lists their names."""
    fields = {key: cls.model_fields[key] for key in released_settings(cls)}
    members: dict[str, Any] = {
        "defaults": {key: (field.default, field.default_factory) for key, field in fields.items()}
    }
    is_generated = "make_hash_func" in getattr(vars(cls).get("__hash__"), "__qualname__", "")
    if is_generated and list(fields) != list(cls.model_fields):
        names: dict[str, Any] = dict.fromkeys(fields, (Any, None))
        members["__hash__"] = create_model(
            "_", __config__=ConfigDict(frozen=True), **names
        ).__hash__
    return members


def released_values(model: BaseModel) -> dict[str, Any]:
    """An object's settings, less the added ones that are at their defaults."""
    values, fields = dict(model), type(model).model_fields
    changed = [k for k in values if k not in ADDED_SETTINGS or values[k] != fields[k].default]
    return {key: values[key] for key in (*released_settings(type(model)), *changed)}


def with_released_fields(data: Dataset) -> Dataset:
    """A copy for hashing, without `time`, and without `group_variables` if there are none.

    The times are covered by `checksums.data_hash`.
    """
    released = copy.copy(data)
    del vars(released)["time"]
    if data.group_variables is None:
        del vars(released)["group_variables"]
    return released

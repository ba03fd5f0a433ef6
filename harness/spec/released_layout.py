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
}
"""The name that stands in hashes for each module that has moved."""

ADDED_SETTINGS = {
    "dgps.scenarios.series": {"serial_sd", "serial_slow_root", "serial_quick_root"},
    "dgps.scenarios.drawn": {"strength_n"},
    "estimators.regression.noise": {"noise"},
    "estimators.dlnm.settings": {"lag_intercept", "value_df"},
    "estimators.twostage.settings": {"predictors", "curves_at"},
}
"""By module, the settings that our classes have gained since. A user's subclass inherits them."""


def released_settings(cls: type[BaseModel]) -> list[str]:
    """A class's settings in their order, less the added ones that it only inherits."""
    if not any(base.__module__ in ADDED_SETTINGS for base in cls.__mro__):
        return list(cls.model_fields)
    declared = (
        key
        for base in reversed(cls.__mro__)
        for key in inspect.get_annotations(base)
        if key not in ADDED_SETTINGS.get(base.__module__, ())
    )
    return [key for key in dict.fromkeys(declared) if key in cls.model_fields]


def idle_added_settings(model: BaseModel) -> set[str]:
    """An object's added settings that are at their defaults."""
    fields = type(model).model_fields
    added = fields.keys() - set(released_settings(type(model)))
    return {key for key in added if getattr(model, key) == fields[key].default}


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
    values, idle = dict(model), idle_added_settings(model)
    return {
        key: values[key] for key in (*released_settings(type(model)), *values) if key not in idle
    }


def with_released_fields(data: Dataset) -> Dataset:
    """A copy for hashing, without `time`, and without later fields that are None.

    The times are covered by `checksums.data_hash`.
    """
    released = copy.copy(data)
    del vars(released)["time"]
    for name in ("group_variables", "noise", "modifier"):
        if getattr(data, name) is None:
            del vars(released)[name]
    return released

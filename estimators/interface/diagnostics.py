"""A fit's diagnostics as JSON. One that cannot be stored gives a warning, and the fit is kept."""

import dataclasses
import datetime
import json
import os
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from estimators.interface.base import Fitted

MAX_CHARACTERS = 100_000
"""The longest JSON text of one diagnostic."""


def _from_pandas(value: Any) -> Any:
    """A DataFrame as a list for each column, and a Series as a value for each label."""
    if (pandas := sys.modules.get("pandas")) is None:
        return value
    if isinstance(value, pandas.DataFrame):
        unlabelled = isinstance(value.index, pandas.RangeIndex)
        return (value if unlabelled else value.reset_index()).to_dict("list")
    if isinstance(value, pandas.Series) and not isinstance(value.index, pandas.RangeIndex):
        return value.to_dict() if value.index.is_unique else _from_pandas(value.to_frame())
    return None if value is pandas.NA or value is pandas.NaT else value


def plain(value: Any) -> Any:
    """The value as numbers, text, lists and dicts; or a TypeError."""
    value = _from_pandas(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        value = value.astype(str)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, np.longdouble):
        return float(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(element) for key, element in value.items()}
    if isinstance(value, list | tuple | range | set | frozenset):
        elements = sorted(value, key=str) if isinstance(value, set | frozenset) else value
        return [plain(element) for element in elements]
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta | os.PathLike):
        return str(value)
    raise TypeError(f"a {type(value).__name__} is not a number, text, list, dict or table")


def diagnostics_json(fitted: Fitted, more: Mapping[str, Any] | None = None) -> str:
    """The fit's diagnostics, and `more`. Any that cannot be stored is left out, with a warning."""
    kept = dict(more or {})
    try:
        diagnostics = dict(fitted.diagnostics())
    except Exception as error:
        diagnostics, cause = {}, f"{type(error).__name__}: {error}"
        warnings.warn(f"its diagnostics are not stored: {cause}", stacklevel=1)
    for key, value in diagnostics.items():
        try:
            if len(json.dumps(entry := plain({key: value}))) > MAX_CHARACTERS:
                raise ValueError(f"it is longer than the limit of {MAX_CHARACTERS:,} characters")
            kept |= entry
        except Exception as error:
            warnings.warn(f"the diagnostic {key!r} is not stored: {error}", stacklevel=1)
    return json.dumps(kept)

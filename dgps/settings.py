"""Frozen, validated settings, and the error that reports a user's mistake."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError


class InputError(ValueError):
    """A mistake in what the user gave. Its message is complete without a traceback.

    Examples
    --------
    >>> from dgps import get_dgp
    >>> try:
    ...     get_dgp("dgp1", n=5)
    ... except InputError as error:
    ...     print(error)
    'n' must be greater than or equal to 10; got 5.
    """


def unknown(what: str, given: object, choices: Iterable[str]) -> str:
    """The message for a name that is not among `choices`."""
    names = list(map(str, choices))
    folded = {name.casefold(): name for name in names}
    close = get_close_matches(str(given).casefold(), folded, n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    return f"unknown {what} {given!r}.{hint} Choose from: {', '.join(names) or '(none)'}."


def first_few(items: Sequence[str], separator: str = ", ", most: int = 8) -> str:
    """The first of many items for a message, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return separator.join(items[:most]) + more


class Settings(BaseModel):
    """A frozen object whose values are checked.

    Annotated class attributes become settings, checked when an instance is built.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise InputError(_explain(type(self), error)) from None

    @classmethod
    def owner(cls) -> str:
        """What error messages call this object. Our own classes' names mean nothing to a user."""
        is_ours = cls.__module__.partition(".")[0] in ("dgps", "estimators")
        return "" if is_ours else cls.__name__

    def replace(self, **settings: Any) -> Any:
        """A copy with some settings changed, validated like a new object."""
        return type(self)(**{**dict(self), **settings})


def _plain(match: re.Match[str]) -> str:
    return "must" if match[0].endswith("should") else ""


def _explain(owner: type[Settings], error: ValidationError) -> str:
    lines: dict[str, str] = {}
    # Of a union's complaints, one about a value's size or range says more than one about its type.
    for problem in sorted(error.errors(), key=lambda problem: problem["type"].endswith("_type")):
        key = str(problem["loc"][0]) if problem["loc"] else ""
        reason = problem["msg"].removeprefix("Value error, ")
        reason = re.sub(r"^\w+ should| after validation| or instance of \w+", _plain, reason)
        if problem["type"] == "extra_forbidden":
            line = unknown("key", key, owner.model_fields)
        elif problem["type"] == "missing":
            line = f"{key!r} is required."
        elif problem["type"] == "value_error" and not key:
            line = reason
        elif isinstance(problem.get("ctx", {}).get("error"), InputError):
            line = f"{key!r}: {reason}"
        else:
            line = f"{key!r} {reason}; got {repr(problem['input'])[:80]}."
        lines.setdefault(key, f"{owner.owner()}: {line}" if owner.owner() else line)
    return "\n".join(lines.values())

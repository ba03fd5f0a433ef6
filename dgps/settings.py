"""Frozen, validated settings, and the error that reports a user's mistake."""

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
    DGP1: 'n' must be greater than or equal to 10; got 5.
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
        """What error messages call this object."""
        return cls.__name__

    def replace(self, **settings: Any) -> Any:
        """A copy with some settings changed, validated like a new object."""
        return type(self)(**{**dict(self), **settings})


def _explain(owner: type[Settings], error: ValidationError) -> str:
    lines: dict[str, str] = {}
    for problem in error.errors():
        key = str(problem["loc"][0]) if problem["loc"] else ""
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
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
        lines.setdefault(key, f"{owner.owner()}: {line}")
    return "\n".join(lines.values())

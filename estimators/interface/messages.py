"""Saying which group, outcome or dataset a warning or an error is about."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

from dgps.settings import first_few

T = TypeVar("T")


@contextmanager
def _editing_warnings(edit: Callable[[warnings.WarningMessage], Warning | str]) -> Iterator[None]:
    """Hold back the block's warnings, and issue each again as `edit` returns it."""
    caught = list[warnings.WarningMessage]()
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        for warning in caught:
            warnings.warn(edit(warning), warning.category, stacklevel=1)


@contextmanager
def named(kind: str, name: str) -> Iterator[None]:
    """Give each warning, and the message of any error, a prefix such as "group 'Leeds': "."""
    prefix = f"{kind} {name!r}: "
    with _editing_warnings(lambda warning: f"{prefix}{warning.message}"):
        try:
            yield
        except Exception as error:
            error.args = (f"{prefix}{error}",)
            raise


def about_datasets(
    positions: Sequence[int], unless_marked: bool = False
) -> AbstractContextManager[None]:
    """Mark each warning as being about the datasets at these `positions` in a batch."""

    def mark(warning: warnings.WarningMessage) -> Warning | str:
        if not (unless_marked and datasets_of(warning)):
            vars(warning.message)["positions"] = positions
        return warning.message

    return _editing_warnings(mark)


def datasets_of(warning: warnings.WarningMessage) -> Sequence[int]:
    """The positions that `about_datasets` has marked a warning with, if any."""
    return getattr(warning.message, "positions", ())


def for_each_dataset(function: Callable[..., T], *columns: Iterable[Any]) -> list[T]:
    """Call the function for each dataset of a batch, and mark its warnings as that one's."""
    results = []
    for position, arguments in enumerate(zip(*columns, strict=True)):
        with about_datasets([position]):
            results.append(function(*arguments))
    return results


def with_reasons(reasons: Mapping[str, str]) -> str:
    """The first few names, each with its reason in brackets."""
    return first_few([f"{name!r} ({why})" for name, why in reasons.items()])

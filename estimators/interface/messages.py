"""Saying which group, outcome or dataset a warning or an error is about."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from dgps.settings import first_few

T = TypeVar("T")


@contextmanager
def named(kind: str, name: str) -> Iterator[None]:
    """Begin each warning, and the message of any error, with such as "group 'Leeds': "."""
    start, caught = f"{kind} {name!r}: ", list[warnings.WarningMessage]()
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except Exception as error:
        error.args = (f"{start}{error}",)
        raise
    finally:
        for item in caught:
            warnings.warn(f"{start}{item.message}", item.category, stacklevel=1)


@contextmanager
def about_datasets(positions: Sequence[int], unless_marked: bool = False) -> Iterator[None]:
    """Mark each warning as being about the datasets at these `positions` in a batch."""
    caught = list[warnings.WarningMessage]()
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        for item in caught:
            if not (unless_marked and datasets_of(item)):
                vars(item.message)["positions"] = positions
            warnings.warn(item.message, stacklevel=1)


def datasets_of(warning: warnings.WarningMessage) -> Sequence[int]:
    """The positions that `about_datasets` has marked it with, if any."""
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


def warn_unconverged(what_has: str) -> None:
    warnings.warn(
        f"{what_has} not converged, so estimates and intervals may be wrong", stacklevel=2
    )

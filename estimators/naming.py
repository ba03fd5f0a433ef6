"""Saying which group or outcome a warning or an error is about."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from dgps.settings import first_few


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


def with_reasons(reasons: Mapping[str, str]) -> str:
    """The first few names, each with its reason in brackets."""
    return first_few([f"{name!r} ({why})" for name, why in reasons.items()])

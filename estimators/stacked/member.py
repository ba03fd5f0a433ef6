"""A member of a stack."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from estimators.base import Estimator


@dataclass(frozen=True, eq=False)
class Member:
    """An estimator, which is called within `home()`, with its weight before the data are seen."""

    name: str
    method: Estimator
    prior: float = 1.0
    home: Callable[[], AbstractContextManager[object]] = nullcontext

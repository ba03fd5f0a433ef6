"""Fits whose numbers cannot be trusted, and the further effort that may mend them.

In a study such a fit is the thing under test, so it is kept, with its warning. A fit to a user's
table is repeated with more effort, and fails if that does not mend it.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

POOR_RHAT = 1.1

_EFFORT: ContextVar[int] = ContextVar("effort", default=1)


class Unsound(UserWarning):
    """The estimates or their intervals may be wrong."""


class NotConverged(Unsound):
    """An iteration stopped at its limit, so more effort may mend the fit."""


@contextmanager
def with_effort(factor: int) -> Iterator[None]:
    """Within the block, each `budget` is this many times its usual size."""
    token = _EFFORT.set(factor)
    try:
        yield
    finally:
        _EFFORT.reset(token)


def budget(usual: int) -> int:
    """The number of epochs, sweeps or rounds to allow."""
    return usual * _EFFORT.get()


def warn_unconverged(what_has: str) -> None:
    """`what_has` is the subject with its verb, such as "the coefficients have"."""
    message = f"{what_has} not converged, so estimates and intervals may be wrong"
    warnings.warn(message, NotConverged, stacklevel=2)


def warn_if_unmixed(exposure: str, rhat: float) -> None:
    if rhat > POOR_RHAT:
        warnings.warn(
            f"the chains for {exposure!r} have not mixed (R-hat is above {POOR_RHAT}), so its "
            "estimates and intervals depend on the seed",
            NotConverged,
            stacklevel=2,
        )

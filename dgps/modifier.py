"""A variable with which the exposures' effects vary."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dgps.families import Array
from dgps.settings import InputError
from dgps.vectors import finite_vector

MAX_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Modifier:
    """An effect modifier z: row t has the surface f(x, lag) + z[t] g(x, lag), or one for its level.

    Parameters
    ----------
    name : str
    values : array-like of shape (rows,)
        Numbers; or codes 0, 1, ... for a factor.
    levels : tuple of str, optional
        For a factor, the name of each code. There may be 2 to 12.
    at : mapping of str to float, optional
        The values or codes at which curves are given, by their labels. Ratios are against the
        first. By default they are all the levels, or a number's quartiles.
    exposures : tuple of str, optional
        Those whose effects it modifies; by default all.

    Examples
    --------
    >>> Modifier("sex", [0, 1, 1, 0], levels=("F", "M")).ratios
    {'M / F': ('M', 'F')}
    """

    name: str
    values: Array
    levels: tuple[str, ...] = ()
    at: Mapping[str, float] = field(default_factory=dict)
    exposures: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        what = f"the modifier {self.name!r}"
        object.__setattr__(self, "values", finite_vector(self.values, what))
        if (count := len(self.levels)) > MAX_LEVELS:
            raise InputError(f"{what} has {count:,} levels, more than the limit of {MAX_LEVELS}.")
        if count and not np.isin(np.r_[self.values, [*self.at.values()]], range(count)).all():
            raise InputError(f"{what} must hold the codes 0 to {count - 1} of its levels.")
        if not self.at:
            object.__setattr__(self, "at", self._usual_points())
        if not 2 <= len(set(self.at.values())) == len(self.at) <= MAX_LEVELS:
            raise InputError(f"{what} needs 2 to {MAX_LEVELS} different values to compare.")

    def _usual_points(self) -> dict[str, float]:
        if self.levels:
            return {level: float(code) for code, level in enumerate(self.levels)}
        quartiles = np.percentile(self.values, [25, 75], method="nearest")
        ends = quartiles if np.ptp(quartiles) else (self.values.min(), self.values.max())
        return {f"{value:.10g}": float(value) for value in ends}

    def modifies(self, exposure: str) -> bool:
        return self.exposures is None or exposure in self.exposures

    @property
    def ratios(self) -> dict[str, tuple[str, str]]:
        """The name of each comparison, with the labels of its numerator and its denominator."""
        first, *others = self.at
        return {f"{label} / {first}": (label, first) for label in others}

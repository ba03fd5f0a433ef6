"""The data that every estimator receives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dgps.families import Array, Family
from dgps.settings import InputError, unknown

MAX_ROWS = 5_000_000
MAX_LAG = 365
MAX_LAGGED_VALUES = 200_000_000

CovariateKind = Literal["smooth", "linear", "trend", "categorical", "cluster"]


def _vector(values: ArrayLike, what: str) -> Array:
    """A finite, read-only copy, so that one estimator cannot alter the next one's data."""
    vector = np.array(values, dtype=np.float64)
    if vector.ndim != 1:
        raise InputError(f"{what} must be one-dimensional; got shape {vector.shape}.")
    if not np.isfinite(vector).all():
        position = int(np.argmin(np.isfinite(vector)))
        raise InputError(f"{what} must be finite; position {position} is {vector[position]}.")
    vector.flags.writeable = False
    return vector


@dataclass(frozen=True, eq=False)
class Exposure:
    """One exposure's history for each row: row t has series[ends[t] - j] at lag lags[j].

    Rows of a time series overlap in `series`, which the fast algorithms exploit. Build one with
    `from_series` or `from_history`.
    """

    series: Array
    ends: NDArray[np.intp]
    lags: range

    def __post_init__(self) -> None:
        object.__setattr__(self, "series", _vector(self.series, "an exposure"))
        lags = self.lags
        if not lags or lags.step != 1 or lags[0] < 0 or lags[-1] > MAX_LAG:
            raise InputError(f"lags must be consecutive and within 0:{MAX_LAG}; got {lags}.")
        if not len(self.ends):
            raise InputError(f"too few values for lags up to {lags[-1]}: no row has a history.")
        if self.ends.min() < len(lags) - 1 or self.ends.max() >= len(self.series):
            raise InputError("a row's history reaches beyond the exposure series.")

    @classmethod
    def from_series(cls, series: ArrayLike, lags: range) -> "Exposure":
        """One row for each time step after the first `lags[-1]`, which are prehistory."""
        values = np.asarray(series, dtype=np.float64)
        return cls(values, np.arange(len(lags) - 1, len(values) - lags.start), lags)

    @classmethod
    def from_history(cls, history: ArrayLike, lags: range) -> "Exposure":
        """Rows with their own lag columns: `history` is (rows, lags), the first lag first."""
        matrix = np.asarray(history, dtype=np.float64)
        if matrix.ndim != 2 or matrix.shape[1] != len(lags):
            raise InputError(f"a history must be (rows, {len(lags)}); got {matrix.shape}.")
        return cls(matrix[:, ::-1].ravel(), np.arange(1, len(matrix) + 1) * len(lags) - 1, lags)

    @property
    def positions(self) -> NDArray[np.intp]:
        """(rows, lags) indices into `series`."""
        return self.ends[:, None] - np.arange(len(self.lags))

    @property
    def history(self) -> Array:
        """(rows, lags) exposure values."""
        return self.series[self.positions]


def used_values(exposure: Exposure) -> Array:
    """Each value of the series that is in some row's history, once."""
    used = np.zeros(len(exposure.series), dtype=bool)
    used[exposure.positions] = True
    return exposure.series[used]


@dataclass(frozen=True, eq=False)
class Covariate:
    """An unlagged term. `df` is the spline dimension of a smooth or trend term.

    Categorical and cluster terms hold codes 0, 1, ... A categorical term's levels are fixed
    effects. A cluster term's are shrunk in DLNAM and the mixed DLNM, and fixed in the others.
    """

    values: Array
    kind: CovariateKind = "linear"
    df: int = 3
    levels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.kind not in get_args(CovariateKind):
            raise InputError(unknown("covariate kind", self.kind, get_args(CovariateKind)))
        object.__setattr__(self, "values", _vector(self.values, "a covariate"))
        if self.df < 1:
            raise InputError(f"a covariate's df must be at least 1; got {self.df}.")
        if self.discrete:
            if len(Family.POISSON.violations(self.values)[0]) or self.values.max() >= MAX_ROWS:
                raise InputError(f"a {self.kind} covariate must hold codes 0, 1, 2, ...")
            count = int(self.values.max()) + 1
            if not self.levels:
                object.__setattr__(self, "levels", tuple(map(str, range(count))))
            elif len(self.levels) < count:
                raise InputError(f"code {count - 1} has no name among {len(self.levels)} levels.")

    @property
    def discrete(self) -> bool:
        return self.kind in ("categorical", "cluster")

    @property
    def codes(self) -> NDArray[np.intp]:
        return self.values.astype(np.intp)


@dataclass(frozen=True, eq=False)
class Dataset:
    """An outcome for each row, with complete exposure histories and covariates.

    `adjust` maps a target exposure to the other exposures that its model includes. When it is
    given, each target gets a fit of its own; otherwise one fit has all exposures.
    """

    outcome: Array
    exposures: Mapping[str, Exposure]
    family: Family = Family.POISSON
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    offset: Array | None = None
    adjust: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.family not in list(Family):
            raise InputError(unknown("family", self.family, Family))
        object.__setattr__(self, "family", Family(self.family))
        object.__setattr__(self, "outcome", _vector(self.outcome, "the outcome"))
        if not self.exposures:
            raise InputError("a dataset needs at least one exposure.")
        check_size(self.n, sum(len(item.lags) for item in self.exposures.values()))
        bad, required = self.family.violations(self.outcome)
        if len(bad):
            raise InputError(
                f"a {self.family} outcome must be {required}; "
                f"position {bad[0]} is {self.outcome[bad[0]]:g}."
            )
        for name in self.exposures.keys() & self.covariates.keys():
            raise InputError(f"{name!r} names both an exposure and a covariate.")
        rows = {f"exposure {name!r}": len(item.ends) for name, item in self.exposures.items()}
        rows |= {f"covariate {name!r}": len(item.values) for name, item in self.covariates.items()}
        if self.offset is not None:
            object.__setattr__(self, "offset", _vector(self.offset, "the offset"))
            rows["the offset"] = len(self.offset)
        for what, count in rows.items():
            if count != self.n:
                raise InputError(f"{what} has {count} rows, but the outcome has {self.n}.")
        for target, others in self.adjust.items():
            for name in {target, *others} - self.exposures.keys():
                raise InputError("adjust: " + unknown("exposure", name, self.exposures))

    @property
    def n(self) -> int:
        return len(self.outcome)

    @property
    def offsets(self) -> Array:
        """The offset, or zeros where there is none."""
        return np.zeros(self.n) if self.offset is None else self.offset

    @property
    def targets(self) -> tuple[str, ...]:
        """The exposures whose effects are reported."""
        return tuple(self.adjust or self.exposures)


def check_size(rows: int, lag_columns: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{rows:,} rows are more than the limit of {MAX_ROWS:,}.")
    if rows * lag_columns > MAX_LAGGED_VALUES:
        raise InputError(
            f"{rows:,} rows by {lag_columns:,} lags are more than the limit of "
            f"{MAX_LAGGED_VALUES:,} lagged values."
        )

"""The data that every estimator receives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from numbers import Real
from typing import Any, Literal, cast, get_args
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dgps.families import Array, Family
from dgps.modifier import Modifier
from dgps.settings import InputError, first_few, unknown
from dgps.vectors import finite_vector

MAX_ROWS = 5_000_000
MAX_LAG = 365
MAX_LAGGED_VALUES = 200_000_000

YEAR = 365.25

STRATA = "(strata)"
"""The name of the strata when they are treated as a covariate."""

CovariateKind = Literal["smooth", "linear", "trend", "categorical", "cluster", "season"]
SEASON_DF, MOST_SEASON_DF = 8, 52
COVARIATE_OPTIONS = ("degree", "knots_on", "by")
"""The fields of a `Covariate` that an estimator is given only if it names them."""


@dataclass(frozen=True, eq=False)
class Exposure:
    """One exposure's recent history for each row. Make one with `from_series` or `from_history`.

    Row t has series[ends[t] - j] at lag lags[j]. The rows of a time series overlap in `series`,
    which the fast algorithms exploit.

    Attributes
    ----------
    series : ndarray of shape (values,)
        The values that the histories are drawn from, in order of time.
    ends : ndarray of shape (rows,)
        The position in `series` of each row's first lag.
    lags : range
        Consecutive lags, within 0 to 365.
    history : ndarray of shape (rows, lags)
        Each row's values, the first lag first.

    Examples
    --------
    >>> Exposure.from_series([5, 6, 7, 8], range(3)).history
    array([[7., 6., 5.],
           [8., 7., 6.]])
    """

    series: Array
    ends: NDArray[np.intp]
    lags: range

    def __post_init__(self) -> None:
        object.__setattr__(self, "series", finite_vector(self.series, "an exposure"))
        lags = self.lags
        if not lags or lags.step != 1 or lags[0] < 0 or lags[-1] > MAX_LAG:
            raise InputError(f"lags must be consecutive and within 0:{MAX_LAG}; got {lags}.")
        if not len(self.ends):
            raise InputError(f"too few values for lags up to {lags[-1]}: no row has a history.")
        if self.ends.min() < len(lags) - 1 or self.ends.max() >= len(self.series):
            raise InputError("a row's history reaches beyond the exposure series.")

    @classmethod
    def from_series(cls, series: ArrayLike, lags: range) -> "Exposure":
        """Lag a time series. Its first `lags[-1]` values are only history, and get no row.

        Parameters
        ----------
        series : array-like of shape (rows + lags[-1],)
            Values at equal steps of time, the earliest first.
        lags : range
            Such as range(15) for lags 0 to 14.
        """
        values = np.asarray(series, dtype=np.float64)
        return cls(values, np.arange(len(lags) - 1, len(values) - lags.start), lags)

    @classmethod
    def from_history(cls, history: ArrayLike, lags: range) -> "Exposure":
        """Take rows that each have their own history, as in a cohort.

        Parameters
        ----------
        history : array-like of shape (rows, lags)
            The first lag is the first column.
        lags : range
            The lags of the columns.
        """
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


def in_use(exposure: Exposure) -> NDArray[np.bool_]:
    """Which values of the series are in some row's history."""
    used = np.zeros(len(exposure.series), dtype=bool)
    for lag in range(len(exposure.lags)):
        used[exposure.ends - lag] = True
    return used


def used_values(exposure: Exposure) -> Array:
    """Each value of the series that is in some row's history, once."""
    return exposure.series[in_use(exposure)]


@dataclass(frozen=True, eq=False)
class Covariate:
    """A term of the model that has no lags.

    Parameters
    ----------
    values : array-like of shape (rows,)
        Numbers; or codes 0, 1, ... for a categorical or cluster term.
    kind : {"linear", "smooth", "trend", "categorical", "cluster", "season"}, default "linear"
        A season repeats each year, and its values are days from any origin.
        A categorical term's levels are fixed effects. A cluster term's are shrunk in DLNAM and
        the mixed DLNM, and fixed in the others.
    df : int or "auto", optional
        The number of spline columns of a smooth or trend term, 3 by default. "auto" is replaced by
        a number before any estimator runs, as in `estimators.choose_df`. A season has df / 2 annual
        harmonics, and 8 df by default.
    levels : tuple of str, optional
        The name of each code.
    degree : {1, 2, 3}, optional
        Makes a smooth or a trend a B-spline of this degree, in place of a natural cubic spline.
    knots_on : mapping of str to ndarray, optional
        The values whose range and quantiles are a spline's knots, in place of `values`. They are
        given for each group by its name, or else under "".
    by : Covariate, optional
        A factor, each of whose levels gets a smooth, trend or season of its own.

    Examples
    --------
    >>> Covariate([0, 1, 1, 2], "categorical").levels
    ('0', '1', '2')
    """

    values: Array
    kind: CovariateKind = "linear"
    df: int | Literal["auto"] = cast(int, None)
    levels: tuple[str, ...] = ()
    degree: int | None = None
    knots_on: Mapping[str, Array] | None = None
    by: "Covariate | None" = None

    def __getstate__(self) -> dict[str, Any]:
        """Unset options are left out, since stored fits are known by a hash of this."""
        return {k: v for k, v in vars(self).items() if v is not None or k not in COVARIATE_OPTIONS}

    def _check_options(self) -> None:
        if (self.degree is not None or self.knots_on) and not self.is_spline:
            raise InputError(f"a {self.kind} term is no spline, and has no degree or knots.")
        if self.degree not in (None, 1, 2, 3):
            raise InputError(f"a B-spline's degree must be 1, 2 or 3; got {self.degree!r}.")
        if self.by is not None:
            if not (self.is_spline or self.kind == "season"):
                raise InputError(f"'by' is for a smooth, trend or season, not a {self.kind} term.")
            object.__setattr__(self, "by", factor := _factor(self.by, "'by'"))
            if len(factor.values) != len(self.values):
                raise InputError("'by' must have a label for each of the covariate's rows.")

    def __post_init__(self) -> None:
        if self.kind not in get_args(CovariateKind):
            raise InputError(unknown("covariate kind", self.kind, get_args(CovariateKind)))
        object.__setattr__(self, "values", finite_vector(self.values, "a covariate"))
        self._check_options()
        if self.df is None:
            object.__setattr__(self, "df", SEASON_DF if self.kind == "season" else 3)
        if self.kind == "season" and self.df not in ("auto", *range(2, MOST_SEASON_DF + 1, 2)):
            raise InputError(
                f"a season's df must be even, from 2 to {MOST_SEASON_DF}; got {self.df!r}."
            )
        if self.df == "auto":
            if not (self.is_spline or self.kind == "season"):
                raise InputError(
                    f"df = 'auto' is for a smooth, trend or season, not a {self.kind} term."
                )
        elif isinstance(self.df, str) or self.df < 1:
            raise InputError(f"a covariate's df must be at least 1, or 'auto'; got {self.df!r}.")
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
    def is_spline(self) -> bool:
        return self.kind in ("smooth", "trend")

    @property
    def fixed_df(self) -> int:
        """`df`, which must be a number by now."""
        if self.df == "auto":
            raise InputError("a covariate's df is still 'auto'; call estimators.choose_df first.")
        return self.df

    @property
    def codes(self) -> NDArray[np.intp]:
        return self.values.astype(np.intp)


def _factor(given: Covariate | ArrayLike, what: str) -> Covariate:
    """A categorical `Covariate`, or one made from each row's label."""
    if not isinstance(given, Covariate):
        try:
            names, codes = np.unique(np.asarray(given), return_inverse=True)
            if codes.ndim != 1 or (names != names).any():
                raise TypeError
        except TypeError:
            raise InputError(
                f"{what} must be one kind of label for each row, with none missing."
            ) from None
        levels = tuple(map(str, names.tolist()))
        given = Covariate(codes.astype(np.float64), "categorical", levels=levels)
    if not given.discrete:
        raise InputError(
            f"{what} must be labels or a categorical covariate; got a {given.kind} one."
        )
    _check_names(given.levels, what)
    return given


def _check_names(names: Sequence[str], what: str) -> None:
    if len(set(names)) < len(names) or not all(isinstance(k, str) and k for k in names):
        raise InputError(f"{what} must have names that differ and are not empty.")


@dataclass(frozen=True, eq=False)
class Dataset:
    """What an estimator is given: an outcome for each row, with complete exposure histories.

    Its arrays are finite and read-only. An estimator sees `groups`, `strata`, `outcomes` and
    `modifier` only if it names them in `Support.other_fields`. The same holds for `time`,
    `group_variables` and `noise`, which describe the rows and are no terms of the model.

    Parameters
    ----------
    outcome : array-like of shape (rows,), or (rows, outcomes) with `outcomes`
        Among several outcomes, NaN marks a gap in one of them.
    exposures : mapping of str to Exposure
        At least one.
    family : Family or str, default "poisson"
    covariates : mapping of str to Covariate, optional
    offset : array-like of shape (rows,), optional
        A known part of the linear predictor, on the link scale.
    adjust : mapping of str to tuple of str, optional
        For each exposure to report, the others that its model includes. Each then gets a fit of
        its own. By default one fit has all the exposures.
    groups : array-like of shape (rows,) or Covariate, optional
        Each row's label, such as its city, where each group may have a surface of its own. It
        becomes a categorical `Covariate`.
    strata : array-like of shape (rows,) or Covariate, optional
        Likewise, for a conditional model, which compares rows only within their stratum.
    outcomes : sequence of str, optional
        The names of several outcomes, all of one family.
    time : array-like of shape (rows,), optional
        Each row's time, counted in lags from any origin that all groups share. An unbroken series
        needs none.
    group_variables : mapping of str to mapping, optional
        For each variable, such as a latitude or a country, each group's number or label, by the
        group's name. They are dropped when the groups are.
    noise : {"serial"}, optional
        Declares that an analysis should allow for serial noise. An estimator with the setting
        `fit_noise = "declared"` then does.
    modifier : Modifier, optional
        A variable with which the effects vary. Its own effect is part of the model too.

    Attributes
    ----------
    n : int
        The number of rows.
    times : ndarray of shape (rows,) or None
        `time` if that is given; otherwise 0, 1, 2, ... in each group, if each is an unbroken
        series; otherwise None.

    Examples
    --------
    >>> data = Dataset([3, 0], {"temp": Exposure.from_series([5, 6, 7, 8], range(3))})
    >>> data.n, data.times
    (2, array([0., 1.]))
    """

    outcome: Array
    exposures: Mapping[str, Exposure]
    family: Family = Family.POISSON
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    offset: Array | None = None
    adjust: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    groups: Covariate | None = None
    strata: Covariate | None = None
    outcomes: tuple[str, ...] | None = None
    time: Array | None = None
    group_variables: Mapping[str, Mapping[str, float | str]] | None = None
    noise: Literal["serial"] | None = None
    modifier: Modifier | None = None

    def __post_init__(self) -> None:
        if self.noise not in (None, "serial"):
            raise InputError(f"a dataset's noise must be 'serial' or None; got {self.noise!r}.")
        if self.family not in list(Family):
            raise InputError(unknown("family", self.family, Family))
        object.__setattr__(self, "family", Family(self.family))
        self._check_outcome()
        if not self.exposures:
            raise InputError("a dataset needs at least one exposure.")
        check_size(self.n, sum(len(x.lags) for x in self.exposures.values()))
        for name in self.exposures.keys() & self.covariates.keys():
            raise InputError(f"{name!r} names both an exposure and a covariate.")
        rows = {f"exposure {name!r}": len(x.ends) for name, x in self.exposures.items()}
        rows |= {f"covariate {name!r}": len(term.values) for name, term in self.covariates.items()}
        for what in ("offset", "time"):
            if (given := getattr(self, what)) is not None:
                object.__setattr__(self, what, vector := finite_vector(given, f"the {what}"))
                rows[f"the {what}"] = len(vector)
        for what in ("groups", "strata"):
            if (given := getattr(self, what)) is not None:
                object.__setattr__(self, what, factor := _factor(given, f"the {what}"))
                rows[repr(what)] = len(factor.values)
        if self.modifier:
            rows["the modifier"] = len(self.modifier.values)
        if self.strata and STRATA in self.covariates:
            raise InputError(f"{STRATA!r} cannot name a covariate of data with strata.")
        for what, count in rows.items():
            if count != self.n:
                raise InputError(f"{what} has {count} rows, but the outcome has {self.n}.")
        for target, others in self.adjust.items():
            for name in {target, *others} - self.exposures.keys():
                raise InputError("adjust: " + unknown("exposure", name, self.exposures))
        object.__setattr__(self, "group_variables", self._checked_group_variables())

    def _checked_group_variables(self) -> dict[str, dict[str, float | str]] | None:
        """Each variable's values for the groups that have rows."""
        if not (self.groups and self.group_variables):
            return None
        groups = [self.groups.levels[code] for code in np.unique(self.groups.codes)]
        variables = {}
        for name, by_group in self.group_variables.items():
            if lacking := [repr(group) for group in groups if group not in by_group]:
                raise InputError(f"the group variable {name!r} lacks {first_few(lacking)}.")
            values = [by_group[group] for group in groups]
            if not all(isinstance(value, str) for value in values):
                if not all(isinstance(value, Real) and isfinite(value) for value in values):
                    raise InputError(
                        f"the group variable {name!r} must be all numbers or all text."
                    )
                values = list(map(float, values))
            variables[name] = dict(zip(groups, values, strict=True))
        return variables

    def _check_outcome(self) -> None:
        if self.outcomes is None:
            object.__setattr__(self, "outcome", finite_vector(self.outcome, "the outcome"))
            columns = {"": self.outcome}
        else:
            names, table = tuple(self.outcomes), np.array(self.outcome, dtype=np.float64)
            _check_names(names, "the outcomes")
            if table.ndim != 2 or table.shape[1] != len(names) or not names:
                raise InputError(f"the outcome must be (rows, {len(names)}); got {table.shape}.")
            table.flags.writeable = False
            columns = {}
            for name, column in zip(names, table.T, strict=True):
                if (gaps := np.isnan(column)).all():
                    raise InputError(f"the outcome {name!r} is missing in every row.")
                columns[f" of {name!r}"] = finite_vector(
                    np.where(gaps, 0, column), f"outcome {name!r}"
                )
            object.__setattr__(self, "outcomes", names)
            object.__setattr__(self, "outcome", table)
        for whose, values in columns.items():
            bad, required = self.family.violations(values)
            if len(bad):
                raise InputError(
                    f"a {self.family} outcome must be {required}; "
                    f"position {bad[0]}{whose} is {values[bad[0]]:g}."
                )

    @property
    def n(self) -> int:
        return len(self.outcome)

    @property
    def offsets(self) -> Array:
        """The offset, or zeros where there is none."""
        return np.zeros(self.n) if self.offset is None else self.offset

    @property
    def times(self) -> Array | None:
        """`time`, or consecutive times if each group's rows are one unbroken series."""
        if self.time is not None:
            return self.time
        if self not in _IMPLIED_TIMES:
            _IMPLIED_TIMES[self] = self._implied_times()
        return _IMPLIED_TIMES[self]

    def _implied_times(self) -> Array | None:
        groups = self.groups.codes if self.groups else np.zeros(self.n, np.intp)
        order = np.argsort(groups, kind="stable")
        follows = np.diff(groups[order]) == 0
        for exposure in self.exposures.values():
            if (np.diff(exposure.ends[order])[follows] != 1).any():
                return None
        times = np.empty(self.n)
        times[order] = np.arange(self.n) - np.searchsorted(groups[order], groups[order])
        times.flags.writeable = False
        return times

    @property
    def targets(self) -> tuple[str, ...]:
        """The exposures whose effects are reported."""
        return tuple(self.adjust or self.exposures)


_IMPLIED_TIMES: WeakKeyDictionary[Dataset, Array | None] = WeakKeyDictionary()
"""Each group's rows ask for them again. They are kept apart, so that a pickle never changes."""


def check_size(rows: int, lag_columns: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{rows:,} rows are more than the limit of {MAX_ROWS:,}.")
    if rows * lag_columns > MAX_LAGGED_VALUES:
        raise InputError(
            f"{rows:,} rows by {lag_columns:,} lags are more than the limit of "
            f"{MAX_LAGGED_VALUES:,} lagged values."
        )

"""What a user says about a table: how it is written, and what each column is for."""

import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, cast
from zoneinfo import available_timezones

import numpy as np
from pydantic import BeforeValidator, Field, field_serializer, field_validator, model_validator

from dgps.dataset import SEASON_DF, Covariate, CovariateKind
from dgps.modifier import MAX_LEVELS
from dgps.ranges import parse_grid, parse_lags
from dgps.settings import Settings, unknown
from dgps.transforms import Transform

CalendarPart = Literal["time", "hour", "weekday", "day-of-year", "month", "year"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Step = Literal["hour", "day", "week", "month", "year"]


MAX_OUTCOMES = 50
FamilyName = Literal[
    "poisson",
    "quasipoisson",
    "negative-binomial",
    "bernoulli",
    "conditional-logistic",
    "gaussian",
]


def between_commas(names: str | list[str] | None) -> list[str]:
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return names or []


def title_of(source: object) -> str:
    return Path(source).name if isinstance(source, str | Path) else "a DataFrame"


_Text = Annotated[str, Field(max_length=100)]
_Label = str | int | float
_DF_A_YEAR = re.compile(r"(\d{1,3}(?:\.\d+)?) (?:a|per) year")
_PERCENTILE = re.compile(r"\d{1,2}(\.\d+)?%|100%")
RANGE_ENDS = ("lowest", "reference", "highest")


def range_key(name: str) -> str:
    """A range's name as it ends the name of a quantity."""
    return "_".join(name.split())


class ExposureModel(Settings):
    """An exposure's table in a model file.

    `column` defaults to the exposure's name. `columns` lists one for each lag instead. The keys
    from `at` on choose what is reported, and change no fit.
    """

    lags: str
    column: str | None = None
    columns: list[str] | None = None
    reference: float | Literal["minimum"] | None = None
    grid: str | None = None
    transform: Transform | Literal["none"] | None = None

    at: Annotated[list[float], Field(min_length=1, max_length=12)] | None = None
    increment: Annotated[float, Field(gt=0)] | None = None
    ranges: Annotated[dict[_Text, list[float | str]], Field(max_length=12)] | None = None
    label: _Text | None = None
    unit: _Text | None = None
    temperature: bool | None = None

    @classmethod
    def owner(cls) -> str:
        return "exposure"

    @property
    def scale(self) -> Transform | None:
        """The transformation that is applied, if any."""
        return None if self.transform == "none" else self.transform

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(parse_lags(self.lags))
        if self.grid is not None:
            parse_grid(self.grid)
        if self.columns is not None and len(self.columns) != count:
            raise ValueError(f"lags {self.lags} need {count} 'columns'; got {len(self.columns)}.")
        if self.columns is not None and self.column is not None:
            raise ValueError("give 'column' or 'columns', not both.")
        self._check_ranges(self.ranges or {})
        return self

    @staticmethod
    def _check_ranges(ranges: dict[str, list[float | str]]) -> None:
        keys = [*map(range_key, ranges), "", "cold", "heat", "below", "above"]
        for name, ends in ranges.items():
            if keys.count(range_key(name)) > 1:
                raise ValueError(f"'ranges': the name {name!r} is taken; choose another.")
            words = [end for end in ends if isinstance(end, str) and end not in RANGE_ENDS]
            if len(ends) != 2 or not all(map(_PERCENTILE.fullmatch, words)):
                raise ValueError(
                    f"'ranges': {name!r} needs two ends, each a number, a percentile such as "
                    f'"2.5%", "lowest", "reference" or "highest"; got {ends!r}.'
                )
            numbers = [float(str(end).removesuffix("%")) for end in ends if end not in RANGE_ENDS]
            is_reversed = len(words) != 1 and len(numbers) == 2 and numbers[0] > numbers[1]
            if is_reversed or ends[0] == "highest" or ends[1] == "lowest":
                raise ValueError(f"'ranges': {name!r} must have its lower end first.")


class CovariateModel(Settings):
    """A covariate's table in a model file.

    With `lags` the value is the mean over those lags; with `calendar` it comes from the date. `by`
    is a column or a part of the date, each of whose levels gets its own term.
    """

    kind: CovariateKind = "linear"
    column: str | None = None
    calendar: CalendarPart | None = None
    lags: str = "0:0"
    df: Annotated[int, Field(ge=1, le=1000)] | str = 3
    reference: str | None = None
    basis: Literal["natural", "bspline"] | None = None
    degree: Annotated[int, Field(ge=1, le=3)] | None = None
    knots: Literal["used-rows", "all-rows"] | None = None
    by: str | None = None
    label: _Text | None = None
    unit: _Text | None = None

    @classmethod
    def owner(cls) -> str:
        return "covariate"

    @model_validator(mode="before")
    @classmethod
    def _season_defaults(cls, table: Any) -> Any:
        is_season = isinstance(table, dict) and table.get("kind") == "season"
        return {"df": SEASON_DF, "calendar": "time"} | table if is_season else table

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_spline()
        if self.kind == "season":
            if self.column or self.calendar not in ("time", "day-of-year"):
                raise ValueError(
                    "a season comes from the table's dates, and takes no other column."
                )
            Covariate(np.zeros(1), self.kind, cast(int, self.df))
        if parse_lags(self.lags) != range(1) and (self.discrete or self.calendar):
            raise ValueError("'lags' is for a column of numbers.")
        if self.df == "auto" and self.kind not in ("smooth", "trend", "season"):
            raise ValueError(
                f"df = 'auto' is for a smooth, trend or season, not a {self.kind} term."
            )
        if self.calendar and self.column:
            raise ValueError("give 'column' or 'calendar', not both.")
        if self.reference is not None and not self.discrete:
            raise ValueError("'reference' names a level of a categorical covariate.")
        return self

    def _check_spline(self) -> None:
        if isinstance(self.df, str) and self.df != "auto":
            if not self.df_a_year:
                raise ValueError(
                    f"""'df' must be a number, "auto" or like "8 a year"; got {self.df!r}."""
                )
            if self.kind != "trend":
                raise ValueError(f"df = {self.df!r} is for a trend, not a {self.kind} term.")
        for key in ("basis", "degree", "knots"):
            if getattr(self, key) and self.kind not in ("smooth", "trend"):
                raise ValueError(f"{key!r} is for a smooth or a trend, not a {self.kind} term.")
        if self.degree and self.basis != "bspline":
            raise ValueError("'degree' needs basis = 'bspline'.")
        if isinstance(self.df, int) and self.df < (degree := self.b_spline_degree or 1):
            raise ValueError(f"a B-spline of degree {degree} needs at least {degree} df.")
        if self.by and self.kind == "linear":
            raise ValueError("for a slope by a factor, use kind = 'smooth' with df = 1.")

    @property
    def discrete(self) -> bool:
        return self.kind in ("categorical", "cluster")

    @property
    def df_a_year(self) -> float | None:
        return float(match[1]) if (match := _DF_A_YEAR.fullmatch(str(self.df))) else None

    @property
    def b_spline_degree(self) -> int | None:
        return (self.degree or 3) if self.basis == "bspline" else None


class ModifierModel(Settings):
    """The effect modifier of a model file: a `column`, or a part of the date such as "time".

    Without a `kind`, it is "linear" if it holds numbers with more than two values.
    """

    column: str
    kind: Literal["categorical", "linear"] | None = None
    at: Annotated[list[_Label], Field(min_length=2, max_length=MAX_LEVELS)] | None = None
    exposures: Annotated[list[str], Field(min_length=1)] | None = None

    @classmethod
    def owner(cls) -> str:
        return "modifier"


def _modifier(given: Any) -> Any:
    table = {"column": given} if isinstance(given, str) else given
    return ModifierModel(**table) if isinstance(table, dict) else table


def _tables_of(kind: type[Settings]) -> BeforeValidator:
    """A validator that builds a `kind` from each named table, and names the table in errors."""

    def build(tables: Any) -> Any:
        if not isinstance(tables, dict):
            return tables
        built = {}
        for name, table in tables.items():
            try:
                built[name] = kind(**table) if isinstance(table, dict) else table
            except ValueError as error:
                reason = str(error).replace(f"{kind.owner()}: ", f"{name!r}: ")
                raise type(error)(reason) from None
        return built

    return BeforeValidator(build)


class TableModel(Settings):
    """How to read a user's table, and what to model.

    `date` is found in the table if it is None; "" says that the rows are in order. `outcome`,
    `strata`, `exclude`, `sum_over` and `as_is` may list several names, in a list or between commas,
    as `date` and `group` may between commas. `where` has the values to keep, for columns or parts
    of the date. `join` is a second table: a path or a DataFrame.
    Without the key `covariate`, a dated series gets those of `default_covariates`.
    """

    is_to_fit: ClassVar[bool] = True
    """Whether each value in `where` must be in some row, and advice may name a fit's own flags."""

    outcome: str | list[str]
    family: FamilyName = "quasipoisson"
    exposure: Annotated[dict[str, ExposureModel], _tables_of(ExposureModel)] = Field(
        min_length=1, max_length=50
    )
    covariate: Annotated[dict[str, CovariateModel], _tables_of(CovariateModel)] = Field(
        default_factory=dict, max_length=200
    )
    offset: str | None = None
    log_offset: str | None = None
    adjust: dict[str, list[str]] = Field(default_factory=dict)
    modifier: Annotated[ModifierModel | None, BeforeValidator(_modifier)] = None

    where: dict[str, _Label | Annotated[list[_Label], Field(min_length=1)]] | None = None
    date: str | None = None
    group: str | None = None
    group_variables: list[str] | None = Field(None, max_length=50)
    strata: str | list[str] | None = None
    step: Step | None = None
    gaps: Literal["calendar", "close"] = "calendar"
    exclude: str | list[str] | None = None
    sum_over: str | list[str] | None = None
    running_total: bool | None = None
    as_is: str | list[str] | None = None

    places: str | list[str] | None = None
    join: Any = None
    join_date: str | None = None
    join_shift: Annotated[int, Field(ge=-366, le=366)] | None = None
    line_list: bool | None = None
    zeros: Literal["absent", "blank", "both"] | None = None

    date_order: DateOrder | None = None
    timezone: str | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: list[str] | None = None

    @classmethod
    def owner(cls) -> str:
        return "fit"

    @field_validator("delimiter", mode="before")
    @classmethod
    def _by_name(cls, given: Any) -> Any:
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(str(given), given)

    @field_serializer("join", when_used="json-unless-none")
    def _join_title(self, join: Any) -> str:
        return title_of(join)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("line_list", "join_date", "join_shift") if self.join is None else ():
            if getattr(self, key):
                flag = "--" + key.replace("_", "-")
                raise ValueError(f"{flag} needs the table with every day's exposure, as --join.")
        if self.line_list and (self.sum_over or self.running_total):
            raise ValueError("a line list has no counts for --sum-over or --running-total.")
        if self.timezone is not None and self.timezone not in available_timezones():
            raise ValueError(f"unknown --timezone {self.timezone!r}; give one like Europe/Madrid.")
        if self.places and not self.group:
            raise ValueError("--places needs a name for the places, such as --group place.")
        for name in self.exposure.keys() & self.covariate.keys():
            raise ValueError(f"{name!r} names both an exposure and a covariate.")
        if self.group_variables and not self.group:
            raise ValueError("'group_variables' needs a 'group'.")
        if self.family == "conditional-logistic" and not self.strata:
            raise ValueError("conditional logistic regression needs the matched sets as --strata.")
        for name in set((self.modifier and self.modifier.exposures) or ()) - self.exposure.keys():
            raise ValueError("'modifier': " + unknown("exposure", name, self.exposure))
        for target, others in self.adjust.items():
            for name in {target, *others} - self.exposure.keys():
                raise ValueError("'adjust': " + unknown("exposure", name, self.exposure))
            if len({target, *others}) <= len(others):
                raise ValueError(f"'adjust': the model of {target!r} has an exposure twice.")
        return self

    @property
    def lists_covariates(self) -> bool:
        return "covariate" in self.model_fields_set

    def names(self) -> list[str]:
        """The columns that it mentions, by which a file's header is recognised."""
        names = [self.offset, self.log_offset, self.date, self.group, *(self.group_variables or ())]
        names += [self.outcome] if isinstance(self.outcome, str) and "," in self.outcome else []
        names += [*between_commas(self.outcome), *(self.where or ()), *between_commas(self.places)]
        for several in (self.date, self.group):
            names += between_commas(several) if "," in (several or "") else []
        names += between_commas(self.sum_over)
        for name, exposure in self.exposure.items():
            names += exposure.columns or [exposure.column or name]
        names += [c.column or name for name, c in self.covariate.items() if not c.calendar]
        return [name for name in names if name]

    def number_columns(self) -> list[str]:
        """The columns that must hold numbers, but for lag columns that are found by their names."""
        names = [*between_commas(self.outcome), self.offset, self.log_offset]
        for name, exposure in self.exposure.items():
            names += exposure.columns or [exposure.column or name]
        names += [
            c.column or k for k, c in self.covariate.items() if not (c.calendar or c.discrete)
        ]
        return [name for name in names if name]

    def label_columns(self) -> list[str]:
        """Any other columns that are terms of the model. Some may be parts of the date instead."""
        names = [*between_commas(self.strata), *(self.group_variables or ())]
        names += [c.column or k for k, c in self.covariate.items() if c.discrete and not c.calendar]
        names += [c.by for c in self.covariate.values() if c.by]
        return [*names, self.modifier.column] if self.modifier else names

    @property
    def last_lag(self) -> int:
        terms: list[Any] = [*self.exposure.values(), *self.covariate.values()]
        return max(parse_lags(term.lags)[-1] for term in terms)

"""What a user says about a table: how it is written, and what each column is for."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dgps.dataset import SEASON_DF, Covariate, CovariateKind
from dgps.ranges import parse_grid, parse_lags
from dgps.settings import Settings, unknown

CalendarPart = Literal["time", "weekday", "day-of-year", "month", "year"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Step = Literal["hour", "day", "week", "month", "year"]


MAX_OUTCOMES = 50


def between_commas(names: str | list[str] | None) -> list[str]:
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return names or []


class ExposureModel(Settings):
    """An exposure's table in a model file.

    `column` defaults to the exposure's name. `columns` lists one for each lag instead.
    """

    lags: str
    column: str | None = None
    columns: list[str] | None = None
    reference: float | Literal["minimum"] | None = None
    grid: str | None = None

    @classmethod
    def owner(cls) -> str:
        return "exposure"

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(parse_lags(self.lags))
        if self.grid is not None:
            parse_grid(self.grid)
        if self.columns is not None and len(self.columns) != count:
            raise ValueError(f"lags {self.lags} need {count} 'columns'; got {len(self.columns)}.")
        if self.columns is not None and self.column is not None:
            raise ValueError("give 'column' or 'columns', not both.")
        return self


class CovariateModel(Settings):
    """A covariate's table in a model file.

    With `lags` the value is the mean over those lags; with `calendar` it comes from the date.
    """

    kind: CovariateKind = "linear"
    column: str | None = None
    calendar: CalendarPart | None = None
    lags: str = "0:0"
    df: Annotated[int, Field(ge=1, le=1000)] | Literal["auto"] = 3
    reference: str | None = None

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
        if self.kind == "season":
            if self.column or self.calendar not in ("time", "day-of-year"):
                raise ValueError(
                    "a season comes from the table's dates, and takes no other column."
                )
            Covariate(np.zeros(1), self.kind, self.df)
        if parse_lags(self.lags) != range(1) and (self.discrete or self.calendar):
            raise ValueError("'lags' is for a column of numbers.")
        if self.df == "auto" and self.kind not in ("smooth", "trend"):
            raise ValueError(f"df = 'auto' is for a smooth or a trend, not a {self.kind} term.")
        if self.calendar and self.column:
            raise ValueError("give 'column' or 'calendar', not both.")
        if self.reference is not None and not self.discrete:
            raise ValueError("'reference' names a level of a categorical covariate.")
        return self

    @property
    def discrete(self) -> bool:
        return self.kind in ("categorical", "cluster")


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

    `date` is found in the table if it is None; "" says that the rows are in order. `outcome`
    and `strata` may list several names, in a list or between commas.
    """

    outcome: str | Annotated[list[str], Field(min_length=1, max_length=MAX_OUTCOMES)]
    family: Literal["poisson", "quasipoisson", "negative-binomial", "bernoulli", "gaussian"] = (
        "quasipoisson"
    )
    exposure: Annotated[dict[str, ExposureModel], _tables_of(ExposureModel)] = Field(
        min_length=1, max_length=50
    )
    covariate: Annotated[dict[str, CovariateModel], _tables_of(CovariateModel)] = Field(
        default_factory=dict, max_length=200
    )
    offset: str | None = None
    log_offset: str | None = None
    adjust: dict[str, list[str]] = Field(default_factory=dict)

    date: str | None = None
    group: str | None = None
    group_variables: list[str] | None = Field(None, max_length=50)
    strata: str | list[str] | None = None
    step: Step | None = None
    gaps: Literal["calendar", "close"] = "calendar"

    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: list[str] | None = None

    @classmethod
    def owner(cls) -> str:
        return "fit"

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.exposure.keys() & self.covariate.keys():
            raise ValueError(f"{name!r} names both an exposure and a covariate.")
        if self.group_variables and not self.group:
            raise ValueError("'group_variables' needs a 'group'.")
        for target, others in self.adjust.items():
            for name in {target, *others} - self.exposure.keys():
                raise ValueError("'adjust': " + unknown("exposure", name, self.exposure))
            if len({target, *others}) <= len(others):
                raise ValueError(f"'adjust': the model of {target!r} has an exposure twice.")
        return self

    def names(self) -> list[str]:
        """The columns that it mentions, by which a file's header is recognised."""
        names = [self.offset, self.log_offset, self.date, self.group, *(self.group_variables or ())]
        names += [self.outcome] if isinstance(self.outcome, str) and "," in self.outcome else []
        names += between_commas(self.outcome)
        for name, exposure in self.exposure.items():
            names += exposure.columns or [exposure.column or name]
        names += [c.column or name for name, c in self.covariate.items() if not c.calendar]
        return [name for name in names if name]

"""What each stored JSON record must hold, in any format. A key with a default came after format 1.

Further keys pass. These only check a record: its readers get the plain dict.
"""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from dgps.tables.model import FamilyName

Count = Annotated[int, Field(ge=0, le=10**15)]
Finite = Annotated[float, Field(ge=-1e300, le=1e300)]
Positive = Annotated[float, Field(gt=0, le=1e300)]
Number = float | None
Name = str | None
Pair = tuple[Finite, Finite]
Lags = tuple[Count, Count]


def _check_among(names: Collection[Any], known: Collection[Any]) -> None:
    for name in set(names) - set(known):
        raise ValueError(f"{name!r} is named, but not described")


class Schema(BaseModel):
    model_config = ConfigDict(strict=True, defer_build=True)


class Record(Schema):
    format: Annotated[int, Field(ge=1)]


class Component(Schema):
    use: str
    given: dict[str, Any]
    name: str = Field(alias="class")
    version: int
    engine: Name
    settings: dict[str, Any]
    source: Name
    fingerprint: str
    about: str = ""
    stream: Name = None
    left_out: dict[str, str] = {}
    listed: list[str] = []
    helpers: dict[str, str] = {}
    imports: dict[str, str] = {}
    files: dict[str, str] = {}
    code: dict[str, str] = {}
    listings: dict[str, str] = {}
    members: dict[str, "Component"] = {}


class Estimator(Component):
    engine: str


class Points(Schema):
    grid: Annotated[list[Finite], Field(min_length=1)]
    reference: Finite
    lags: Lags


class Subset(Schema):
    exposure: str
    group: Name
    outcome: Name
    ends: Pair
    boundary: Pair


class DGP(Component):
    exposures: Annotated[dict[str, Points], Field(min_length=1)]
    boundary: dict[str, Pair]
    subsets: list[Subset] = []
    covariate_kinds: list[str] = []
    auto_df: list[str] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_among(self.exposures, self.boundary)
        return self


class Study(Record):
    name: str
    aims: str = ""
    seed: int
    baseline: Name
    shard: tuple[Positive, Positive] | None = None
    replicates: dict[str, dict[str, Annotated[int, Field(ge=0, le=10**7)]]]
    versions: Annotated[list[dict[str, str]], Field(min_length=1)]
    estimators: dict[str, Estimator]
    dgps: dict[str, DGP]


class Comparison(Schema):
    model_config = ConfigDict(extra="forbid")

    dgps: list[str]
    refused: dict[str, dict[str, str]] = {}
    slowness: Positive = 1.0


class Term(Schema):
    lags: str = "0:0"
    kind: str = "linear"
    column: Name = None
    calendar: Name = None
    by: Name = None
    label: Name = None
    unit: Name = None
    transform: Name = None
    at: list[Finite] = []
    ranges: dict[str, tuple[Finite | str, Finite | str]] = {}


class Model(Schema):
    outcome: str | Annotated[list[str], Field(min_length=1)]
    family: FamilyName
    exposure: dict[str, Term]
    covariate: dict[str, Term]
    adjust: dict[str, list[str]]
    percentiles: list[Finite] = []


class OfATable(Record):
    table: str
    model: Model
    rows_read: Count
    rows: Count
    dropped: dict[str, Count]
    notes: list[str]
    cautions: list[str]
    versions: dict[str, str]


class Quantity(Schema):
    estimator: str
    exposure: str
    quantity: str
    estimate: Number
    lower: Number
    upper: Number
    outcome: Name


class QuantityOfAGroup(Quantity):
    group: Name


class Histogram(Schema):
    starts: list[Finite]
    widths: Finite | list[Finite]
    counts: list[Count]


class Exposure(Schema):
    reference: Finite | Literal["minimum"]
    lags: Lags
    percentiles: Annotated[list[Finite], Field(min_length=7, max_length=7)]
    bulk: Pair = (0, 0)
    histogram: Histogram | None = None


class Fitted(Estimator):
    status: str
    seconds: Number
    warnings: list[str]
    error: Name
    diagnostics: dict[str, Any]


class Test(Schema):
    estimator: str
    exposure: str
    test: str
    statistic: float
    df: int
    p_value: float
    i_squared: Number
    outcome: Name


class Outbreak(Schema):
    group: Name
    dates: tuple[str, str] | None
    rows: tuple[int, int]
    times: Pair
    observed: Number
    fitted: float
    score: float


class ResidualCheck(Schema):
    estimator: str
    outcome: Name
    rows: Count
    dispersion: float = 0.0
    autocorrelation: list[float] = []
    partial_autocorrelation: list[float] = []
    pairs: list[Positive] = []
    correlated: bool = False
    correlated_groups: list[str] = []
    outbreaks: list[Outbreak] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rows and "dispersion" not in self.model_fields_set:
            raise ValueError("it has no dispersion")
        return self


class Fit(OfATable):
    step: Name = None
    first_date: Name = None
    model_line: str = ""
    without_serial_noise: list[str] = []
    exposures: Annotated[dict[str, Exposure], Field(min_length=1)]
    outcomes: list[str] = []
    covariates: dict[str, dict[str, Any]]
    estimators: dict[str, Fitted]
    summaries: list[QuantityOfAGroup] = []
    tests: list[Test] = []
    residual_checks: list[ResidualCheck] | None = None
    files: list[str] = []
    checksums: dict[str, int] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_among(self.exposures, self.model.exposure)
        for rows in (self.summaries, self.tests, self.residual_checks or ()):
            _check_among([row.estimator for row in rows], self.estimators)
        return self


class Choices(Schema):
    trend_df: int | None
    last_lag: int
    noise: str
    estimator: str


class Refit(Choices):
    status: str
    seconds: Number
    warnings: list[str]
    error: Name


class QuantityOfARefit(Choices, Quantity):
    reference: Number


class VariedExposure(Schema):
    reference: Finite | Literal["minimum"]
    percentiles: Annotated[list[Pair], Field(min_length=1)]


class Sensitivity(OfATable):
    exposures: Annotated[dict[str, VariedExposure], Field(min_length=1)]
    trend: Name
    lagged: str
    fits: Annotated[list[Refit], Field(min_length=1)]
    summaries: list[QuantityOfARefit]

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_among([row.exposure for row in self.summaries], self.exposures)
        if any((fit.trend_df is None) != (self.trend is None) for fit in self.fits):
            raise ValueError("a fit's trend is not the model's")
        return self


class Score(Schema):
    estimator: str
    score: Number
    mcse: Number


class Candidate(Score):
    replicates: Count
    over_leader: Number
    ratio_mcse: Number


class FinalScore(Score):
    on: Literal["search", "fresh", "held out"]
    winner_ratio: Number = None
    ratio_mcse: Number = None


class Tuning(Record):
    asked: dict[str, Any] = {}
    name: str
    measure: Literal["rmse", "interval_score"]
    replicates: Positive
    winner: str
    settings: dict[str, Any]
    candidates: Annotated[list[Candidate], Field(min_length=1)]
    tuned_on: list[str]
    held_out: list[str]
    scores: Annotated[list[FinalScore], Field(min_length=2)]
    fits: Count
    grid_fits: Positive
    values: dict[str, list[Any]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_among(self.settings, self.values)
        for rows in (self.candidates, self.scores):
            _check_among([self.winner], [row.estimator for row in rows])
        return self


class Size(Schema):
    size: Positive
    replicates: Positive
    failed: Count
    value: Finite
    mcse: float
    coverage: Number


class Power(Record):
    asked: dict[str, Any] = {}
    dgp: str
    estimator: str
    exposure: str
    reference: Finite
    at: Finite | None
    truth: Pair
    vary: Literal["n", "groups", "effect"]
    goal: tuple[Literal["power", "width", "rmse"], Positive, Any]
    tolerance: Positive
    answer: tuple[Finite, Finite | None, Finite | None] | None
    line: Pair | None
    false_alarms: tuple[float, float] | None
    refusals: list[str]
    points: Annotated[list[Size], Field(min_length=1)]
    notes: list[str]
    cautions: list[str]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.answer is None) != (self.line is None):
            raise ValueError("an answer needs its line")
        if self.goal[0] == "power" and max(self.goal[1], *(x.value for x in self.points)) > 1:
            raise ValueError("a power is over 1")
        return self

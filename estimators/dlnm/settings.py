"""The settings of the cross-basis DLNMs."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, TypeVar

from pydantic import Field, model_validator

from estimators.composition.two_engines import SplineDLNM
from estimators.splines.margins import WITHOUT_KNOTS, LagKind, Side, ValueKind

Dimensions = tuple[int, int]
"""Degrees of freedom in exposure and in lag."""


class SearchSettings(SplineDLNM):
    """The criterion that chooses a cross-basis, and the sizes that it chooses among."""

    native_fields: ClassVar[tuple[str, ...]] = ("strata",)

    criterion: Literal["qaic", "qbic"] = "qaic"
    min_df: int = Field(2, ge=1, le=30)
    max_df: int = Field(10, ge=1, le=30)
    start_df: int = Field(4, ge=1, le=30)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_df > self.max_df:
            raise ValueError(f"'min_df' {self.min_df} must not exceed 'max_df' {self.max_df}.")
        return self


_Knots = Annotated[list[float], Field(max_length=40)]
_Percentiles = Annotated[list[Annotated[float, Field(gt=0, lt=100)]], Field(max_length=40)]
_Degree = Annotated[int, Field(ge=1, le=5)]
_LogKnots = Annotated[int, Field(ge=0, le=40)]
T = TypeVar("T")
ByExposure: TypeAlias = T | dict[str, T]


class MarginSettings(NamedTuple):
    """What is set for one margin of one exposure."""

    basis: LagKind
    degree: int
    knots: list[float] | None
    percentiles: list[float] | None
    side: Side


class FixedSettings(SplineDLNM):
    """Each margin's basis. Any setting may be a table by exposure; others get its default.

    A spline without knots of its own gets those of the multi-country studies (Gasparrini et al.
    2015): the exposure's 10th, 75th and 90th percentiles, or `lag_log_knots` log-spaced lags.
    """

    value_basis: ByExposure[ValueKind] = "bspline"
    value_degree: ByExposure[_Degree] = 2
    value_knots: ByExposure[_Knots] | None = None
    value_percentiles: ByExposure[_Percentiles] | None = None
    value_df: ByExposure[Annotated[int, Field(ge=1, le=40)]] | None = None
    value_side: ByExposure[Side] = "above"

    lag_basis: ByExposure[LagKind] = "natural"
    lag_degree: ByExposure[_Degree] = 2
    lag_knots: ByExposure[_Knots] | None = None
    lag_percentiles: ByExposure[_Percentiles] | None = None
    lag_side: ByExposure[Side] = "above"
    lag_log_knots: ByExposure[_LogKnots] = 3
    lag_intercept: ByExposure[bool] = True

    def tables(self) -> dict[str, dict[str, Any]]:
        """The bases' settings that are given by exposure."""
        keys = (key for key in FixedSettings.model_fields if key.startswith(("value_", "lag_")))
        return {key: value for key in keys if isinstance(value := getattr(self, key), dict)}

    def setting_of(self, key: str, exposure: str) -> Any:
        value, default = getattr(self, key), FixedSettings.model_fields[key].default
        return value.get(exposure, default) if isinstance(value, dict) else value

    def margin_settings(self, margin: str, exposure: str) -> MarginSettings:
        """Those of the "value" or the "lag" margin, or a `ValueError` if they conflict.

        Knots that are given for all exposures pass over those whose own basis has none.
        """
        keys = [f"{margin}_{key}" for key in MarginSettings._fields]
        settings, tables = (
            MarginSettings(*(self.setting_of(k, exposure) for k in keys)),
            self.tables(),
        )
        given = [key for key in keys[2:4] if self.setting_of(key, exposure) is not None]
        whose = f"{exposure!r}: " if exposure else ""
        if margin == "value" and (df := self.setting_of("value_df", exposure)):
            count = df - (settings.degree if settings.basis == "bspline" else 1)
            if given or count < 0 or settings.basis not in ("bspline", "natural"):
                raise ValueError(
                    f"{whose}'value_df' is for a spline without knots of its own, and must be at "
                    "least a B-spline's degree."
                )
            return settings._replace(
                percentiles=[100 * (k + 1) / (count + 1) for k in range(count)]
            )
        if settings.basis in WITHOUT_KNOTS:
            if meant := [key for key in given if key in tables or keys[0] not in tables]:
                problem = f"the {settings.basis} basis has no knots, but {meant[0]!r} is given."
                raise ValueError(whose + problem)
            return settings._replace(knots=[], percentiles=None)
        if len(given) > 1:
            raise ValueError(f"{whose}give {keys[2]!r} or {keys[3]!r}, not both.")
        if not given and settings.basis in ("threshold", "strata"):
            raise ValueError(f"{whose}a {settings.basis} basis needs {keys[2]!r} or {keys[3]!r}.")
        return settings

    @model_validator(mode="after")
    def _check(self) -> Self:
        for margin in ("value", "lag"):
            tables = (table for key, table in self.tables().items() if key.startswith(margin))
            for exposure in dict.fromkeys(name for table in tables for name in table) or [""]:
                self.margin_settings(margin, exposure)
        return self

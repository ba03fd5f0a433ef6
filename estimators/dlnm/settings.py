"""The settings of the cross-basis DLNMs."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from estimators.composition.two_engines import SplineDLNM
from estimators.splines.margins import Kind, Side

Dimensions = tuple[int, int]
"""Degrees of freedom in exposure and in lag."""


class SearchSettings(SplineDLNM):
    """The criterion that chooses a cross-basis, and the sizes that it chooses among."""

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


class FixedSettings(SplineDLNM):
    """Each margin's basis. Knots at values may be a table, with a list for each exposure.

    A spline without knots of its own gets those of the multi-country studies (Gasparrini et al.
    2015): the exposure's 10th, 75th and 90th percentiles, or `lag_log_knots` log-spaced lags.
    """

    value_basis: Kind = "bspline"
    value_degree: int = Field(2, ge=1, le=5)
    value_knots: _Knots | dict[str, _Knots] | None = None
    value_percentiles: _Percentiles | None = None
    value_side: Side = "above"

    lag_basis: Kind = "natural"
    lag_degree: int = Field(2, ge=1, le=5)
    lag_knots: _Knots | dict[str, _Knots] | None = None
    lag_percentiles: _Percentiles | None = None
    lag_side: Side = "above"
    lag_log_knots: int = Field(3, ge=0, le=40)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for margin in ("value", "lag"):
            kind = getattr(self, f"{margin}_basis")
            keys = (f"{margin}_knots", f"{margin}_percentiles")
            given = [key for key in keys if getattr(self, key) is not None]
            if len(given) > 1:
                raise ValueError(f"give {keys[0]!r} or {keys[1]!r}, not both.")
            if given and kind == "linear":
                raise ValueError(f"a linear basis has no knots, but {given[0]!r} is given.")
            if not given and kind in ("threshold", "strata"):
                raise ValueError(f"a {kind} basis needs {keys[0]!r} or {keys[1]!r}.")
        return self

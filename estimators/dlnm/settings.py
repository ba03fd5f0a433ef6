"""The settings of the cross-basis DLNMs."""

from typing import Literal, Self

from pydantic import Field, model_validator

from estimators.two_engines import TwoEngines

Dimensions = tuple[int, int]
"""Degrees of freedom in exposure and in lag."""


class SearchSettings(TwoEngines):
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

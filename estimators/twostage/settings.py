"""The settings of the second stage."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from dgps.modifier import MAX_LEVELS
from dgps.settings import Settings, unknown

_Values = Annotated[list[float] | list[str], Field(min_length=2, max_length=MAX_LEVELS)]


class SecondStageSettings(Settings):
    """`predictors` are group variables, or statistics such as "mean(temp)".

    `curves_at` has the values of a predictor at which curves are given: by default a number's
    quartiles over the groups, or a factor's levels.
    """

    predictors: list[str] = Field([], max_length=20)
    curves_at: dict[str, _Values] = Field({})

    @model_validator(mode="after")
    def _check_predictors(self) -> Self:
        if len(set(self.predictors)) < len(self.predictors):
            raise ValueError("'predictors' lists a name twice.")
        for name in self.curves_at.keys() - set(self.predictors):
            raise ValueError("'curves_at': " + unknown("predictor", name, self.predictors))
        return self

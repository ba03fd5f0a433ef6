"""T-DLNM's settings."""

from typing import Self

from pydantic import Field, model_validator

from estimators.composition.two_engines import TwoEngines


class TDLNMSettings(TwoEngines):
    """The sizes of the model and of its chains are the paper's by default."""

    trees: int = Field(20, ge=1, le=500)
    splits: int = Field(30, ge=2, le=200)
    burn: int = Field(5000, ge=0, le=10_000_000)
    iterations: int = Field(15000, ge=1, le=10_000_000)
    thin: int = Field(10, ge=1)
    chains: int = Field(1, ge=1, le=64)
    adjust_df: int = Field(4, ge=1, le=30)
    attempts: int = Field(10, ge=1, le=100)
    log1p: bool = False
    forced_changes: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 4 <= self.iterations // self.thin <= 100_000 // self.chains:
            raise ValueError(
                "'iterations' over 'thin' must leave at least 4 draws a chain, and at most "
                f"100,000 in all; got {self.iterations // self.thin} a chain."
            )
        if self.engine == "r" and self.chains > 1:
            raise ValueError("'chains' must be 1 on the R engine; several need engine 'native'.")
        return self

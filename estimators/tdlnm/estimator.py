"""T-DLNM's settings."""

from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from dgps import Dataset, Family
from estimators.base import Fitted, Needs
from estimators.examples import rehearse
from estimators.targets import PerTarget
from estimators.twin import TwoEngines

MAX_TABLE = 6000


class TDLNM(TwoEngines):
    """One model for each exposure, with cross-bases of `adjust_df` for the others.

    `log1p` models counts as Gaussian on log(1 + y), as the paper does, instead of by their own
    likelihood. `forced_changes` makes the change moves that `dlmtree` forces. The `r` engine is
    that package, so it does both whatever they say.
    """

    version: ClassVar[int] = 2
    r_packages: ClassVar[tuple[str, ...]] = ("dlmtree",)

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

    def engines(self) -> dict[str, TwoEngines]:
        names = ("native", "r") if self.chains == 1 else ("native",)
        return {engine: self.replace(engine=engine) for engine in names}

    def engines_agree(self) -> bool:
        return self.log1p and self.forced_changes

    def needs(self) -> Needs:
        updates = self.chains * self.trees * (self.burn + self.iterations)
        return Needs(
            self.required_r_packages, seconds=updates * (5e-5 if self.engine == "r" else 2e-6)
        )

    def warm_up(self) -> None:
        rehearse(self.replace(burn=1, iterations=4, thin=1, chains=1))

    def refusal(self, data: Dataset) -> str | None:
        from estimators.adjustment.limits import dense_refusal

        transformed = self.log1p or self.engine == "r"
        advice = "use the native engine with log1p = false"
        if transformed and data.family is Family.BERNOULLI:
            return f"a Gaussian model of log(1 + y) does not suit a bernoulli outcome; {advice}"
        if transformed and data.family.counts and np.ptp(data.offsets):
            return f"a Gaussian model of log(1 + y) cannot take an offset; {advice}"
        cells = self.splits * max(len(item.lags) for item in data.exposures.values())
        if cells > MAX_TABLE:
            return f"splits times lags is {cells:,}, more than the limit of {MAX_TABLE:,}"
        return dense_refusal(data, 1 + self.adjust_df**2 * (len(data.exposures) - 1))

    def fit(self, data: Dataset, seed: int) -> Fitted:
        from estimators.adjustment.design import Adjustment

        if self.engine == "r":
            from estimators.tdlnm.r import fit_target
        else:
            from estimators.tdlnm.native import fit_target
        seeds = np.random.SeedSequence(seed).spawn(len(data.exposures))
        by_name = dict(zip(data.exposures, seeds, strict=True))
        fits = {name: fit_target(self, data, name, by_name[name]) for name in data.targets}
        return PerTarget(fits, Adjustment(data).diagnostics())

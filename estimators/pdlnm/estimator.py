"""P-DLNM's settings."""

from pathlib import Path
from typing import ClassVar

from pydantic import Field

from dgps import Dataset
from estimators.composition.two_engines import SplineDLNM
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example


class PDLNM(SplineDLNM):
    """A P-spline cross-basis, smoothed by REML (Gasparrini et al. 2017).

    A lag margin has no more columns than there are lags; below four, a column per lag. `lag_ridge`
    is the share of its columns, at the longest lags, that a third penalty shrinks to zero.
    """

    r_packages: ClassVar[tuple[str, ...]] = ("mgcv",)

    value_df: int = Field(10, ge=4, le=40)
    lag_df: int = Field(10, ge=4, le=40)
    lag_ridge: float = Field(0.0, ge=0, le=1)

    def needs(self) -> Needs:
        return Needs(self.required_r_packages, seconds=1.5 if self.engine == "r" else 0.1)

    def warm_up(self) -> None:
        fit_example(self.replace(value_df=4, lag_df=4))

    def refusal(self, data: Dataset) -> str | None:
        columns = sum(
            self.value_df * min(self.lag_df, len(x.lags)) for x in data.exposures.values()
        )
        return self.size_refusal(data, columns)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        if self.engine == "native":
            from estimators.pdlnm.native import fit

            return fit(data, self.value_df, self.lag_df, self.lag_ridge, self.noise)
        from estimators.rbridge.models import RFitted, load, to_r
        from estimators.regression.covariates import Adjustment

        script = load(Path(__file__).with_name("pdlnm.R"))
        model = script.call("fit", to_r(data), self.value_df, self.lag_df, self.lag_ridge)
        return RFitted(script, model, data, Adjustment(data).diagnostics())

"""The adaptive cumulative exposure model behind the estimator interface."""

from dataclasses import replace

from pydantic import Field

from dgps import Dataset
from estimators.composition.built_in import BuiltIn
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.interface.support import Support


class CumulativeExposureDLNM(BuiltIn):
    """A smooth curve of a smoothly weighted sum of the exposure over its lags (Pan et al. 2025).

    `model.py` defines it. The lags do not act one by one, so it gives a curve and no surface.
    """

    value_knots: int = Field(20, ge=3, le=60)
    lag_knots: int = Field(20, ge=3, le=60)

    def needs(self) -> Needs:
        return Needs(seconds=0.5)

    def warm_up(self) -> None:
        fit_example(self.replace(value_knots=4), covariates=True)

    def supported_data(self) -> Support:
        return replace(self.native_support("strata"), several_exposures=False)

    def refusal(self, data: Dataset) -> str | None:
        from estimators.regression.limits import constant_refusal, linear_model_refusal

        return (
            self.supported_data().refusal(data)
            or linear_model_refusal(data, self.value_knots + self.lag_knots, self.noise)
            or constant_refusal(data)
        )

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.ace.fitted import FittedIndex
        from estimators.ace.model import IndexModel

        return FittedIndex.of(IndexModel(data, self.noise, self.value_knots, self.lag_knots), seed)

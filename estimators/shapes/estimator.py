"""The DLNM of shapes behind the estimator interface."""

from pydantic import Field

from dgps import Dataset
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.quadratic.estimator import TableEstimator
from estimators.regression.df_selection import raise_df
from estimators.regression.df_settings import DfSettings, kinds_to_choose


class ShapesDLNM(DfSettings, TableEstimator):
    """A Bayesian sum of a few terms, each a simple shape in exposure times one in lag.

    Each of the `chains` makes `burn` sweeps over the terms, and then `sweeps` that are kept.
    """

    chains: int = Field(4, ge=1, le=64)
    burn: int = Field(60, ge=1, le=100_000)
    sweeps: int = Field(250, ge=10, le=100_000)

    def needs(self) -> Needs:
        return Needs(seconds=self.chains * (self.burn + self.sweeps) * 8e-4)

    def warm_up(self) -> None:
        fit_example(self.replace(chains=1, burn=1, sweeps=10), covariates=True)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.quadratic.smooth_fit import smooth_fit
        from estimators.shapes.chains import fit

        smooth = smooth_fit(raise_df(data, kinds_to_choose(self)), self.noise)
        return fit(smooth, self.chains, self.burn, self.sweeps, seed)

"""The Gaussian process DLNM behind the estimator interface."""

from dgps import Dataset
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.quadratic.estimator import TableEstimator


class GaussianProcessDLNM(TableEstimator):
    """A Gaussian process over exposure and lag, whose hyperparameters maximise the evidence.

    `prior.py` defines it.
    """

    def needs(self) -> Needs:
        return Needs(seconds=0.6)

    def warm_up(self) -> None:
        fit_example(self, covariates=True)

    def refusal(self, data: Dataset) -> str | None:
        from estimators.regression.limits import constant_refusal

        return super().refusal(data) or constant_refusal(data)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.gp.fitting import fit

        return fit(data, self.noise)

"""P-DLNM, and its case of a linear exposure, behind the estimator interface."""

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
        return _refusal(self, data, self.value_df)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        return _fit(self, data, self.value_df)


class DLM(SplineDLNM):
    """A distributed lag model: linear in the exposure, with a P-spline in lag smoothed by REML.

    `lag_df` and `lag_ridge` are as in `PDLNM`.
    """

    r_packages: ClassVar[tuple[str, ...]] = ("mgcv",)

    lag_df: int = Field(10, ge=4, le=40)
    lag_ridge: float = Field(0.0, ge=0, le=1)

    def needs(self) -> Needs:
        return Needs(self.required_r_packages, seconds=0.3 if self.engine == "r" else 0.03)

    def warm_up(self) -> None:
        fit_example(self)

    def refusal(self, data: Dataset) -> str | None:
        return _refusal(self, data, 1)

    def is_linear_beyond_data(self, exposure: str) -> bool:
        return True

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        return _fit(self, data, 1)


def _refusal(method: PDLNM | DLM, data: Dataset, value_df: int) -> str | None:
    from estimators.regression.limits import constant_refusal

    columns = sum(value_df * min(method.lag_df, len(x.lags)) for x in data.exposures.values())
    return method.size_refusal(data, columns) or constant_refusal(data)


def _fit(method: PDLNM | DLM, data: Dataset, value_df: int) -> Fitted:
    sizes = value_df, method.lag_df, method.lag_ridge
    if method.engine == "r":
        from estimators.rbridge.models import fit_built_in

        return fit_built_in(Path(__file__).with_name("pdlnm.R"), data, *sizes)
    from estimators.pdlnm.native import term
    from estimators.regression.penalised import fit_penalised

    return fit_penalised(data, method.noise, lambda exposure: term(exposure, *sizes))

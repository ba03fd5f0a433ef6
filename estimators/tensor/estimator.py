"""The tensor product DLNM behind the estimator interface."""

from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field

from dgps import Dataset
from dgps.dataset import used_values
from estimators.composition.two_engines import SplineDLNM
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example

_FEWEST_KNOTS = 3


class TensorDLNM(SplineDLNM):
    """mgcv's tensor product of cubic regression splines, with shrinkage, smoothed by REML.

    It is `te(x, lag, bs = "cr", k = c(value_knots, lag_knots))` with `select = TRUE`. A margin has
    no more knots than distinct values.
    """

    r_packages: ClassVar[tuple[str, ...]] = ("mgcv",)

    value_knots: int = Field(10, ge=_FEWEST_KNOTS, le=40)
    lag_knots: int = Field(10, ge=_FEWEST_KNOTS, le=40)

    def needs(self) -> Needs:
        return Needs(self.required_r_packages, seconds=5.0 if self.engine == "r" else 0.1)

    def warm_up(self) -> None:
        fit_example(self.replace(value_knots=4, lag_knots=3))

    def refusal(self, data: Dataset) -> str | None:
        columns = 0
        for name, exposure in data.exposures.items():
            values, lags = len(np.unique(used_values(exposure))), len(exposure.lags)
            for count, what in ((values, "distinct values"), (lags, "lags")):
                if count < _FEWEST_KNOTS:
                    return f"it needs {_FEWEST_KNOTS} {what}, and {name!r} has {count}; use pdlnm"
            columns += min(self.value_knots, values) * min(self.lag_knots, lags)
        return self.size_refusal(data, columns)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        knots = self.value_knots, self.lag_knots
        if self.engine == "r":
            from estimators.rbridge.models import fit_built_in

            return fit_built_in(Path(__file__).with_name("tensor.R"), data, *knots)
        from estimators.regression.penalised import fit_penalised
        from estimators.tensor.native import term

        return fit_penalised(data, self.noise, lambda exposure: term(exposure, *knots))

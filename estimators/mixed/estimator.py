"""The mixed DLNM's settings, and its call of R."""

from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import Field

from dgps import Dataset
from dgps.dataset import used_values
from estimators.composition.adjustment_sets import SeparateFits
from estimators.composition.built_in import BuiltIn
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.interface.support import Support


class MixedDLNM(BuiltIn):
    """A DLNM for each exposure, with the others' means over lags and random cluster intercepts."""

    value_df: int = Field(3, ge=1, le=30)
    lag_df: int = Field(3, ge=1, le=30)

    def needs(self) -> Needs:
        return Needs(("glmmTMB",), seconds=10.0)

    def warm_up(self) -> None:
        fit_example(self)

    def supported_data(self) -> Support:
        advice = "a mixed model needs a likelihood, and quasipoisson has none, so use poisson"
        return Support(families=("poisson", "bernoulli", "gaussian"), advice=advice)

    def refusal(self, data: Dataset) -> str | None:
        from estimators.regression.limits import dense_refusal

        if self.noise == "serial":
            return "it has no serial noise; use a native estimator"
        columns = self.value_df * self.lag_df + len(data.exposures)
        return super().refusal(data) or dense_refusal(data, columns, random_clusters=True)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.rbridge.models import RFitted, load, to_r
        from estimators.regression.covariates import Adjustment

        script, r_data = load(Path(__file__).with_name("mixed.R")), to_r(data)
        rows, counts = distinct_rows(data)
        fits = {}
        for position, name in enumerate(data.exposures, start=1):
            if name in data.targets:
                exposure = data.exposures[name]
                value_df = min(self.value_df, max(len(np.unique(used_values(exposure))) - 1, 1))
                sizes = (value_df, min(self.lag_df, len(exposure.lags)))
                model = script.call("fit", r_data, position, np.array(sizes), rows + 1, counts)
                fits[name] = RFitted(script, model, data)
        return SeparateFits(fits, Adjustment(data, random_clusters=True).diagnostics())


def distinct_rows(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of identical rows, and their number: a survey has few such sets."""
    columns = [data.outcome, data.offsets, *(term.values for term in data.covariates.values())]
    columns += [column for exposure in data.exposures.values() for column in exposure.history.T]
    frame = pd.DataFrame(dict(enumerate(columns)))
    sets = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
    _, rows, counts = np.unique(sets, return_index=True, return_counts=True)
    return rows, counts

"""The cross-basis DLNMs in R."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.dlnm.settings import Dimensions
from estimators.interface.base import Fitted
from estimators.rbridge.models import RFitted, load, to_r
from estimators.rbridge.session import from_value
from estimators.regression.covariates import Adjustment
from estimators.splines.margins import Margin


class REngine:
    def __init__(self, data: Dataset) -> None:
        self.data, self.r_data = data, to_r(data)
        self.script = load(Path(__file__).with_name("dlnm.R"))

    def search(
        self, current: Mapping[str, Dimensions], target: str, candidates: Sequence[Dimensions]
    ) -> Array:
        sizes, position = np.array(list(current.values())), list(current).index(target) + 1
        scores = self.script.call("search", self.r_data, sizes, position, np.array(candidates))
        return from_value(scores).T

    def fit(self, dimensions: Mapping[str, Dimensions]) -> Fitted:
        model = self.script.call("fit", self.r_data, np.array(list(dimensions.values())))
        return self._fitted(model, {"df": {name: list(df) for name, df in dimensions.items()}})

    def fit_margins(
        self, margins: Mapping[str, tuple[Margin, Margin]], record: dict[str, Any]
    ) -> Fitted:
        described = {
            name: {
                which: asdict(margin) | {"knots": np.array(margin.knots)}
                for which, margin in zip(("value", "lag"), pair, strict=True)
            }
            for name, pair in margins.items()
        }
        return self._fitted(self.script.call("fit_margins", self.r_data, described), record)

    def _fitted(self, model: Any, record: dict[str, Any]) -> Fitted:
        return RFitted(self.script, model, self.data, record | Adjustment(self.data).diagnostics())

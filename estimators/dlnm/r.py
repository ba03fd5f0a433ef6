"""The cross-basis search in R."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.adjustment.design import Adjustment
from estimators.base import Fitted
from estimators.dlnm.settings import Dimensions
from estimators.rbridge.models import RFitted, load, to_r
from estimators.rbridge.session import from_value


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
        record: dict[str, Any] = {"df": {name: list(size) for name, size in dimensions.items()}}
        return RFitted(self.script, model, self.data, record | Adjustment(self.data).diagnostics())

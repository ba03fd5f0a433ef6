"""What the native and the R engine both do for the cross-basis DLNMs."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from dgps import Dataset
from dgps.families import Array
from estimators.dlnm.settings import Dimensions
from estimators.interface.base import Fitted
from estimators.regression.noise import Noise
from estimators.splines.margins import Margin


class Engine(Protocol):
    def search(
        self, current: Mapping[str, Dimensions], target: str, candidates: Sequence[Dimensions]
    ) -> Array:
        """Log-likelihoods and dispersions, (candidates, 2); NaN where rank-deficient."""

    def fit(self, dimensions: Mapping[str, Dimensions]) -> Fitted:
        """The model with natural splines of these dimensions."""

    def fit_margins(
        self, margins: Mapping[str, tuple[Margin, Margin]], record: dict[str, Any]
    ) -> Fitted:
        """The model with these exposure and lag margins. `record` joins its diagnostics."""


def engine_for(name: str, data: Dataset, noise: Noise) -> Engine:
    if name == "r":
        from estimators.dlnm.r import REngine

        return REngine(data)
    from estimators.dlnm.native import NativeEngine

    return NativeEngine(data, noise)

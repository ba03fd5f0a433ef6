"""DLNAM behind the estimator interface."""

from collections.abc import Sequence
from typing import ClassVar

from dgps import Dataset
from estimators.base import Estimator, Fitted, Needs
from estimators.dlnam.settings import MAX_KERNEL, DLNAMSettings
from estimators.examples import fit_example
from estimators.support import Support


class DLNAM(DLNAMSettings, Estimator):
    """The distributed lag neural additive model (Helmersson, Pandey, Olivetti and Raffetti).

    `model.py` defines it.
    """

    version: ClassVar[int] = 2

    def supported_data(self) -> Support:
        return Support(other_fields=("strata",))

    def refusal(self, data: Dataset) -> str | None:
        from estimators.adjustment.limits import too_wide, unidentifiable

        lags, most = max(len(x.lags) for x in data.exposures.values()), MAX_KERNEL // 64
        if self.linearised and lags > most:
            return f"{lags} lags are more than the linearised interval's limit of {most}"
        return too_wide(data) or unidentifiable(data, random_clusters=True)

    def needs(self) -> Needs:
        effort = 1 if self.input_layer == "concat" else 6
        steps = self.epochs / self.batch_fraction
        return Needs(gpu=True, seconds=effort * steps * self.members * self.subnetworks * 1e-4)

    def warm_up(self) -> None:
        fit_example(self.replace(epochs=1, batch_fraction=1.0), covariates=True)
        fit_example(self.replace(epochs=1, batch_fraction=0.5))

    def fit(self, data: Dataset, seed: int) -> Fitted:
        return self.fit_batch([data], [seed], "cpu")[0]

    def fit_batch(self, data: Sequence[Dataset], seeds: Sequence[int], device: str) -> list[Fitted]:
        from estimators.dlnam.training import fit

        return fit(self, data, seeds, device)

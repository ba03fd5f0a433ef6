"""DLNAM behind the estimator interface."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from pydantic import model_validator

from dgps import Dataset
from estimators.composition.built_in import BuiltIn
from estimators.dlnam.settings import MAX_LINEARISED_LAGS, DLNAMSettings
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.interface.messages import for_each_dataset
from estimators.interface.support import Support
from estimators.quadratic.estimator import TableEstimator
from estimators.regression.df_selection import raise_df
from estimators.regression.df_settings import kinds_to_choose
from estimators.regression.dispersion import Rule


class DLNAM(DLNAMSettings, BuiltIn):
    """The distributed lag neural additive model (Helmersson, Pandey, Olivetti and Raffetti).

    `model.py` defines it.
    """

    version: ClassVar[int] = 2

    def supported_data(self) -> Support:
        return self.native_support("strata")

    def refusal(self, data: Dataset) -> str | None:
        from estimators.regression.limits import sparse_size_refusal, unidentifiable

        lags, most = max(len(x.lags) for x in data.exposures.values()), MAX_LINEARISED_LAGS
        if self.linearised and lags > most:
            return f"{lags} lags are more than the linearised interval's limit of {most}"
        return (
            sparse_size_refusal(data)
            or unidentifiable(data, random_clusters=True)
            or self.noise_refusal(data)
        )

    def settings_for_tables(self) -> Mapping[str, Any]:
        """The paper's interval, of the last layer alone, covers less than 95%."""
        return {} if self.activation == "capped-relu" else {"linearised": True}

    def needs(self) -> Needs:
        effort = 1 if self.input_layer == "concat" else 6
        steps = self.epochs / self.batch_fraction
        seconds = effort * steps * self.members * self.subnetworks * 1e-4
        # Launching the eager steps takes the host longer than the tuned form's whole fit.
        return Needs(gpu=True, seconds=seconds, only_in_batches=self.form == "auto")

    def warm_up(self) -> None:
        fit_example(self.replace(epochs=1, batch_fraction=1.0), covariates=True)
        fit_example(self.replace(epochs=1, batch_fraction=0.5))

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        return self.fit_checked_batch([data], [seed], "cpu")[0]

    def fit_checked_batch(
        self, data: Sequence[Dataset], seeds: Sequence[int], device: str
    ) -> list[Fitted]:
        from estimators.dlnam.fitted import FittedDLNAM
        from estimators.dlnam.parts import as_one_part
        from estimators.dlnam.training import fit_replicates

        replicates = [as_one_part(dataset, self) for dataset in data]
        return for_each_dataset(FittedDLNAM, fit_replicates(self, replicates, seeds, device))


class AdaptiveDLNAM(TableEstimator, DLNAM):
    """An average of DLNAM and a smooth surface, each shrunk by marginal likelihood.

    `adaptive.py` defines it. The settings are those of the networks' training.
    """

    version: ClassVar[int] = 1

    @model_validator(mode="after")
    def _check_unused(self) -> Self:
        if self.trend == "network":
            raise ValueError("'trend' must be 'adaptive' or 'spline' here.")
        for key in ("laplace", "linearised", "linearised_precision"):
            if getattr(self, key) != DLNAM.model_fields[key].default:
                raise ValueError(f"{key!r} has no meaning here: the last layer is fitted anew.")
        return self

    def settings_for_tables(self) -> Mapping[str, Any]:
        return {}

    def fit_checked_batch(
        self, data: Sequence[Dataset], seeds: Sequence[int], device: str
    ) -> list[Fitted]:
        from estimators.dlnam.adaptive import refit
        from estimators.dlnam.parts import as_one_part
        from estimators.dlnam.training import fit_replicates
        from estimators.quadratic.smooth_fit import smooth_fit

        data = [raise_df(dataset, kinds_to_choose(self)) for dataset in data]
        smooth = for_each_dataset(lambda dataset: smooth_fit(dataset, self.noise), data)
        # Convergence is not checked: what the networks leave unfitted, the smooth parts take up.
        settings = DLNAM.model_validate(dict(self) | {"trend": "spline", "smooth": "spline"})
        replicates = [as_one_part(dataset, settings, Rule.AT_LEAST_POISSON) for dataset in data]
        trained = fit_replicates(settings, replicates, seeds, device)
        return list(map(refit, smooth, [networks.model for networks in trained], seeds))

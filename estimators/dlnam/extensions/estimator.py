"""The hierarchical and the multitask DLNAM behind the estimator interface."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from dgps import Covariate, Dataset
from dgps.subsets import as_one_group, group_rows, of_outcome, take_rows
from estimators.composition.separate_fits import ByGroup, ByOutcome
from estimators.dlnam.estimator import DLNAM
from estimators.dlnam.settings import MAX_GROUPS, MAX_LINEARISED_LAGS, HierarchicalSettings
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import example
from estimators.interface.messages import for_each_dataset, with_reasons
from estimators.interface.support import Support
from estimators.regression.noise import Noise, noise_refusal


class _Extension(DLNAM):
    """With one group and one outcome it is `dlnam`."""

    version: ClassVar[int] = 1

    def needs(self) -> Needs:
        return replace(needs := super().needs(), seconds=3 * needs.seconds)

    def fit_checked_batch(
        self, data: Sequence[Dataset], seeds: Sequence[int], device: str
    ) -> list[Fitted]:
        return for_each_dataset(partial(self._fit_on, device=device), data, seeds)

    @abstractmethod
    def _fit_on(self, data: Dataset, seed: int, device: str) -> Fitted: ...

    def _fit_alone(self, data: Dataset, seed: int, device: str) -> Fitted:
        return DLNAM.fit_checked_batch(self, [data], [seed], device)[0]

    def _warm_up_on(self, data: Dataset) -> None:
        super().warm_up()
        with warnings.catch_warnings(action="ignore"):
            self.replace(epochs=1).fit(data, 0)

    def _unsuitable_setting(self, several: str, **refused: object) -> str | None:
        """Name any refused setting. The Laplace approximation here is over all terms and parts."""
        for key, value in {"laplace": "target", "linearised": True, **refused}.items():
            if getattr(self, key) == value:
                return f"with several {several} it does not take {key} = {value!r}"
        return None


def _unfit_groups(data: Dataset, noise: Noise) -> dict[str, str]:
    """The groups whose covariates or strata cannot be fitted, each with the reason."""
    from estimators.regression.limits import sparse_size_refusal

    groups = ((name, as_one_group(data, rows)) for name, rows in group_rows(data).items())
    reasons = {k: sparse_size_refusal(group) or noise_refusal(group, noise) for k, group in groups}
    return {name: why for name, why in reasons.items() if why}


class HierarchicalDLNAM(HierarchicalSettings, _Extension):
    """Shared networks, and for each group narrow ones that are pooled towards zero."""

    def supported_data(self) -> Support:
        return self.native_support("groups", "strata")

    def warm_up(self) -> None:
        data = example(("x",), range(5))
        self._warm_up_on(replace(data, groups=Covariate(np.arange(600.0) // 300, "categorical")))

    def refusal(self, data: Dataset) -> str | None:
        from estimators.regression.limits import unidentifiable

        if (count := len(group_rows(data))) < 2:
            return super().refusal(data)
        if count > MAX_GROUPS:
            return f"{count:,} groups are more than the limit of {MAX_GROUPS}; use two-stage"
        lags, most = max(len(x.lags) for x in data.exposures.values()), MAX_LINEARISED_LAGS
        if lags > most:
            return f"{lags} lags are more than its limit of {most}"
        if len(unfit := _unfit_groups(data, self.noise)) == count:
            return f"no group can be fitted: {with_reasons(unfit)}"
        if self.dropout or self.subnetwork_dropout:
            return "with several groups, dropout would pass the shared effect to their deviations"
        # The deviations' prior is linearised on a few nodes, which kinks and spikes would defeat.
        reason = self._unsuitable_setting("groups", trend="network", activation="capped-relu")
        return reason or unidentifiable(data, random_clusters=True)

    def _fit_on(self, data: Dataset, seed: int, device: str) -> Fitted:
        from estimators.dlnam.extensions.fitting import fit_hierarchical

        if not (groups := group_rows(data)):
            return self._fit_alone(data, seed, device)
        if unfit := _unfit_groups(data, self.noise):
            warnings.warn(f"these groups are left out: {with_reasons(unfit)}", stacklevel=1)
            groups = {name: rows for name, rows in groups.items() if name not in unfit}
        if len(groups) == 1:
            ((name, rows),) = groups.items()
            warnings.warn(f"{name!r} is the only group, so nothing is pooled", stacklevel=1)
            return ByGroup.of(data, {name: self._fit_alone(as_one_group(data, rows), seed, device)})
        kept = take_rows(data, np.sort(np.concatenate(list(groups.values())))) if unfit else data
        return fit_hierarchical(self, data, kept, seed, device)


class MultitaskDLNAM(_Extension):
    """Shared subnetworks, which each outcome mixes with weights of its own."""

    def supported_data(self) -> Support:
        return self.native_support("outcomes", "strata")

    def warm_up(self) -> None:
        data = example(("x",), range(5))
        self._warm_up_on(
            replace(data, outcome=np.c_[data.outcome, data.outcome], outcomes=("a", "b"))
        )

    def refusal(self, data: Dataset) -> str | None:
        for name in data.outcomes or [None]:
            if reason := super().refusal(of_outcome(data, name)):
                return f"in the outcome {name!r}, {reason}" if name else reason
        return self._unsuitable_setting("outcomes") if len(data.outcomes or ()) > 1 else None

    def _fit_on(self, data: Dataset, seed: int, device: str) -> Fitted:
        from estimators.dlnam.extensions.fitting import fit_multitask

        if not data.outcomes:
            return self._fit_alone(data, seed, device)
        if len(data.outcomes) == 1:
            (name,) = data.outcomes
            return ByOutcome(data, {name: self._fit_alone(of_outcome(data, name), seed, device)})
        return fit_multitask(self, data, seed, device)

"""The base of lagbench's own estimators, whose `fit` treats data as a study does."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

from pydantic import InstanceOf

from dgps import Dataset, Family, InputError
from dgps.dataset import COVARIATE_OPTIONS, CovariateKind
from estimators.composition.groups_and_outcomes import Divided, Wrapper
from estimators.interface.base import Estimator, Fitted
from estimators.interface.messages import about_datasets, for_each_dataset
from estimators.interface.support import DESCRIPTIVE_FIELDS, Support
from estimators.regression.df_selection import choose_df
from estimators.regression.noise import NoiseSettings, noise_refusal


class BuiltIn(NoiseSettings, Estimator):
    """A subclass writes `fit_checked`, which is given only data that it supports.

    `fit` refuses what a study would refuse. As a study does, it gives groups an intercept each
    unless the method takes groups, and it fits each adjustment set on its own.
    """

    @abstractmethod
    def fit_checked(self, data: Dataset, seed: int) -> Fitted: ...

    def native_support(self, *fields: str) -> Support:
        """All that the regression core can fit, and these further `fields` of a dataset."""
        fields += ("time",) if self.noise == "serial" else ()
        return Support(
            list(Family), get_args(CovariateKind), other_fields=(*fields, *COVARIATE_OPTIONS)
        )

    def noise_refusal(self, data: Dataset) -> str | None:
        return noise_refusal(data, self.noise)

    def refusal(self, data: Dataset) -> str | None:
        return self.supported_data().refusal(data) or self.noise_refusal(data)

    def fit_checked_batch(
        self, data: Sequence[Dataset], seeds: Sequence[int], device: str
    ) -> list[Fitted]:
        """Fit a batch. A warning is about all its datasets, unless `about_datasets` marks it."""
        return for_each_dataset(self.fit_checked, data, seeds)

    def fit(self, data: Dataset, seed: int) -> Fitted:
        self._refuse_unsuitable(data := choose_df(data))
        return Divided(method=_Unchecked(method=self)).fit(data, seed)

    def fit_batch(self, data: Sequence[Dataset], seeds: Sequence[int], device: str) -> list[Fitted]:
        data = list(map(choose_df, data))
        for dataset in data:
            self._refuse_unsuitable(dataset)
        return Divided(method=_Unchecked(method=self)).fit_batch(data, seeds, device)

    def replace(self, **settings: Any) -> Any:
        """A copy with some settings changed, which still knows which ones were given."""
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | settings)

    def _refuse_unsuitable(self, data: Dataset) -> None:
        divided = Divided(method=self)
        if data.outcomes and not divided.takes("outcomes"):
            raise InputError("this estimator fits one outcome; set fit_outcomes = 'separate'.")
        if reason := divided.refusal(data):
            raise InputError(f"this estimator cannot fit these data: {reason}.")


class _Unchecked(Wrapper):
    """A built-in `method` whose `fit` goes straight to `fit_checked`."""

    method: InstanceOf[BuiltIn]

    def replace(self, **settings: Any) -> Any:
        return _Unchecked(method=self.method.replace(**settings))

    def supported_data(self) -> Support:
        support = self.method.supported_data()
        return replace(support, other_fields=(*support.other_fields, *DESCRIPTIVE_FIELDS))

    def fit(self, data: Dataset, seed: int) -> Fitted:
        return self.method.fit_checked(data, seed)

    def fit_batch(self, data: Sequence[Dataset], seeds: Sequence[int], device: str) -> list[Fitted]:
        with about_datasets(range(len(data)), unless_marked=True):
            return self.method.fit_checked_batch(data, seeds, device)


def without_checks(estimator: Estimator) -> Estimator:
    """Skip a built-in's checks, for data that it has accepted: they can cost as much as a fit."""
    if isinstance(estimator, Divided):
        return Divided(method=without_checks(estimator.method), **estimator.division)
    # A user's subclass of a built-in may have a `fit` of its own.
    inherits = type(estimator).fit is BuiltIn.fit and type(estimator).fit_batch is BuiltIn.fit_batch
    if isinstance(estimator, BuiltIn) and inherits:
        return _Unchecked(method=estimator)
    return estimator

"""The default `stacked` behind the estimator interface."""

import warnings
from typing import Any, ClassVar

from dgps import Dataset
from estimators.averaging.settings import AveragingSettings
from estimators.ensemble import Member
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.interface.support import Support
from estimators.quadratic.estimator import TableEstimator
from estimators.regression.df_selection import raise_df
from estimators.regression.df_settings import kinds_to_choose
from estimators.regression.noise import noise_refusal
from estimators.stacked.estimator import Stacked

MEMBER_SETTINGS = {"members", "priors"}


class AveragedDLNM(AveragingSettings, TableEstimator):
    """A Bayesian average of straight, smooth and simply shaped surfaces.

    Where the rows are a series it takes serial noise, and fits a `tail` of further lags that it
    does not report. With `index`, it gives a curve of the exposure's weighted mean if that fits far
    better. Groups share a surface, and each has a shrunken deviation from it.
    """

    version: ClassVar[int] = 2

    @property
    def members(self) -> list[str]:
        return list(self.families)

    @property
    def priors(self) -> None:
        """The families' prior weights are not a setting."""

    def named_members(self) -> list[Member]:
        """Each of the `families`, as an estimator of its own."""
        return [Member(name, self.replace(families=[name], index=False)) for name in self.families]

    def member_refusals(self, data: Dataset) -> dict[str, str]:
        """The families all fit the same data, so all have any reason."""
        return dict.fromkeys(self.families, reason) if (reason := self.refusal(data)) else {}

    def replace(self, **settings: Any) -> Any:
        """With `members` or `priors`, it becomes a stack of those."""
        if not settings.keys() & MEMBER_SETTINGS:
            return super().replace(**settings)
        return Stacked(**{key: getattr(self, key) for key in self.model_fields_set} | settings)

    def needs(self) -> Needs:
        return Needs(seconds=1.5)

    def warm_up(self) -> None:
        fit_example(self, covariates=True)

    def supported_data(self) -> Support:
        return self.native_support("strata", "time", "groups")

    def noise_refusal(self, data: Dataset) -> str | None:
        return noise_refusal(data, self.noise_for(data))

    def refusal(self, data: Dataset) -> str | None:
        from estimators.averaging.groups.choosing import as_one_place, choose_groups
        from estimators.regression.limits import constant_refusal

        if not data.groups:
            is_constant = data.outcome.min() == data.outcome.max()
            constant = "the outcome never varies" if is_constant else constant_refusal(data)
            return super().refusal(data) or constant
        return (
            self.refusal(as_one_place(data)) if choose_groups(data, self.refusal).refusal else None
        )

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.averaging import one_place
        from estimators.averaging.groups import choosing, fitting

        if data.groups:
            groups = choosing.choose_groups(data, self.refusal)
            if not groups.refusal:
                alone = {k: raise_df(x, kinds_to_choose(self)) for k, x in groups.data.items()}
                return fitting.fit(data, groups._replace(data=alone), self, seed)
            warnings.warn(
                "the groups have one surface, and their own intercepts, but no deviations: "
                + groups.refusal,
                stacklevel=1,
            )
            data = choosing.as_one_place(data)
        return one_place.fit(raise_df(data, kinds_to_choose(self)), self, seed)

"""The stack behind the estimator interface."""

from dataclasses import replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from dgps import Dataset
from estimators.composition.groups_and_outcomes import has_noise
from estimators.ensemble import MAX_MEMBERS, Ensemble, Member, Members, joined_refusals
from estimators.interface.base import Estimator, Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.methods import SINGLES
from estimators.quadratic.estimator import TableEstimator
from estimators.regression.df_selection import raise_df
from estimators.regression.df_settings import DfSettings, kinds_to_choose

DEFAULT_PRIORS = {"dlnm-shapes": 15.0, "dlnam-adaptive": 4.0, "pdlnm-ridge": 1.0}


def _default_name(member: str | Estimator | Member) -> str:
    """The member's name; for an object, that of the default member that it equals, if any."""
    if isinstance(member, Estimator):
        return next((name for name in DEFAULT_PRIORS if SINGLES[name] == member), "")
    return member if isinstance(member, str) else member.name


class Stacked(DfSettings, TableEstimator, Ensemble):
    """A weighted average of estimators, with prior weights updated by blocked cross-validation.

    `members` are names or estimators. `priors` are their weights before the data are seen: equal,
    but for the default members. A member that refuses the data is left out. Any df that the stack
    is asked to choose is chosen once, and the members are given the result.
    """

    members: Members = Field(list(DEFAULT_PRIORS), min_length=1, max_length=MAX_MEMBERS)
    priors: list[Annotated[float, Field(gt=0)]] | None = None

    @model_validator(mode="after")
    def _check_priors(self) -> Self:
        if self.priors is not None and len(self.priors) != len(self.members):
            raise ValueError(
                f"'priors' needs a number for each of the {len(self.members)} members."
            )
        return self

    def named_members(self) -> list[Member]:
        """With serial noise, each member that has the setting `noise` gets that too."""
        members = super().named_members()
        if self.noise == "independent":
            return members
        return [
            replace(m, method=m.method.replace(noise=self.noise)) if has_noise(m.method) else m
            for m in members
        ]

    def member_refusals(self, data: Dataset) -> dict[str, str]:
        serial = self.named_members() if self.noise == "serial" else []
        lacking = {m.name: "it has no setting 'noise'" for m in serial if not has_noise(m.method)}
        return super().member_refusals(data) | lacking

    def prior_weights(self) -> dict[Member, float]:
        """Each member, with its prior weight."""
        names = list(map(_default_name, self.members))
        defaults = DEFAULT_PRIORS if sorted(names) == sorted(DEFAULT_PRIORS) else {}
        priors = self.priors or [defaults.get(name, 1.0) for name in names]
        return dict(zip(self.named_members(), priors, strict=True))

    def needs(self) -> Needs:
        of_members = super().needs()
        return replace(of_members, seconds=of_members.seconds + 0.5)

    def warm_up(self) -> None:
        super().warm_up()
        fit_example(Stacked(members=["dlnm"], noise=self.noise))

    def refusal(self, data: Dataset) -> str | None:
        if reason := TableEstimator.refusal(self, data):
            return reason
        reasons = self.member_refusals(data)
        return joined_refusals(reasons) if len(reasons) == len(self.members) else None

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.stacked.combining import fit

        data = raise_df(data, kinds_to_choose(self))
        return fit(data, self.prior_weights(), self.member_refusals, self.noise, seed)

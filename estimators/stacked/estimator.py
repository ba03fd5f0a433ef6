"""The stack behind the estimator interface."""

from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import Field, InstanceOf, field_serializer, model_validator

from dgps import Dataset
from dgps.settings import InputError, unknown
from estimators import adjustment_sets
from estimators.adjustment.settings import DfSettings, kinds_to_choose
from estimators.base import Estimator, Fitted, Needs
from estimators.examples import fit_example
from estimators.quadratic.estimator import TableEstimator
from estimators.singles import SINGLES
from estimators.stacked.member import Member

DEFAULT_PRIORS = {"dlnm-shapes": 15.0, "dlnam-adaptive": 4.0, "pdlnm-ridge": 1.0}
MAX_MEMBERS = 12


def _default_name(member: str | Estimator | Member) -> str:
    """The member's name; for an object, that of the default member that it equals, if any."""
    if isinstance(member, Estimator):
        return next((name for name in DEFAULT_PRIORS if SINGLES[name] == member), "")
    return member if isinstance(member, str) else member.name


class Stacked(DfSettings, TableEstimator):
    """A weighted average of estimators, whose weights blocked cross-validation corrects.

    `members` are names or estimators. `priors` are their weights before the data are seen: equal,
    but for the default members. A member that refuses the data is left out. Any df that the stack
    is asked to choose is chosen once, and the members are given the result.
    """

    members: list[str | InstanceOf[Estimator] | InstanceOf[Member]] = Field(
        list(DEFAULT_PRIORS), min_length=1, max_length=MAX_MEMBERS
    )
    priors: list[Annotated[float, Field(gt=0)]] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.priors is not None and len(self.priors) != len(self.members):
            raise ValueError(
                f"'priors' needs a number for each of the {len(self.members)} members."
            )
        for member in self.resolved():
            if isinstance(getattr(member.method, "method", member.method), Stacked):
                raise ValueError(f"the member {member.name!r} is itself a stack.")
            if member.method.needs().r_packages is not None:
                raise ValueError(
                    f"the member {member.name!r} runs in R, which cannot share a process with the "
                    "others; use a native engine."
                )
        return self

    @field_serializer("members")
    def _names(self, _: Any) -> list[str]:
        return [member.name for member in self.resolved()]

    def resolved(self) -> list[Member]:
        """Each member with a name of its own, and its prior weight."""
        found: dict[str, Member] = {}
        for number, item in enumerate(self.members, start=1):
            if isinstance(item, str):
                if item not in SINGLES:
                    raise InputError("'members': " + unknown("estimator", item, SINGLES))
                item = Member(item, SINGLES[item])
            elif isinstance(item, Estimator):
                item = Member(f"{number}: {type(item).__name__}", item)
            if item.name in found:
                raise InputError(f"'members' lists {item.name!r} twice.")
            found[item.name] = item
        names = list(map(_default_name, self.members))
        usual = DEFAULT_PRIORS if sorted(names) == sorted(DEFAULT_PRIORS) else {}
        priors = self.priors or [usual.get(name, 1.0) for name in names]
        return [replace(own, prior=p) for own, p in zip(found.values(), priors, strict=True)]

    def needs(self) -> Needs:
        each = [own.method.needs() for own in self.resolved()]
        memory = max((own.memory_gb for own in each if own.memory_gb), default=None)
        return Needs(seconds=0.5 + sum(own.seconds for own in each), memory_gb=memory)

    def warm_up(self) -> None:
        for member in self.resolved():
            with member.home():
                member.method.warm_up()
        fit_example(Stacked(members=["dlnm"]))

    def _refusals(self, data: Dataset) -> dict[str, str]:
        found = {}
        for member in self.resolved():
            with member.home():
                found[member.name] = adjustment_sets.refusal(member.method, data)
        return {name: reason for name, reason in found.items() if reason}

    def refusal(self, data: Dataset) -> str | None:
        if reason := super().refusal(data):
            return reason
        if len(reasons := self._refusals(data)) < len(self.members):
            return None
        return "; ".join(f"its member {name!r} refuses: {why}" for name, why in reasons.items())

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.stacked.combining import fit

        return fit(data, self.resolved(), self._refusals, kinds_to_choose(self), seed)

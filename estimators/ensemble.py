"""Estimators that are made of others. A study names, ships and records their members for them."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field, InstanceOf, field_serializer, model_validator

from dgps import Dataset
from dgps.settings import InputError, unknown
from estimators.composition import adjustment_sets
from estimators.composition.groups_and_outcomes import Divided
from estimators.interface.base import Estimator, Needs
from estimators.methods import SINGLES

MAX_MEMBERS = 12


@dataclass(frozen=True, eq=False)
class Member:
    """One member of an `Ensemble`.

    Parameters
    ----------
    name : str
        Its name in the ensemble.
    method : Estimator
    home : callable, optional
        Call the method, and its fitted models, within `with home():`. A plug-in finds its data
        files there.

    Examples
    --------
    >>> from estimators import get_estimator
    >>> member = get_estimator("stacked", members=["dlnm", "pdlnm-ridge"]).named_members()[-1]
    >>> member.name, member.method.lag_ridge
    ('pdlnm-ridge', 0.4)
    """

    name: str
    method: Estimator
    home: Callable[[], AbstractContextManager[object]] = nullcontext


Members = list[str | InstanceOf[Estimator] | InstanceOf[Member]]


def nested(name: str) -> str:
    """The error message for a member that is an ensemble."""
    return f"the member {name!r} is itself a stack or another ensemble."


def joined_refusals(reasons: Mapping[str, str]) -> str:
    return "; ".join(f"its member {name!r} refuses: {why}" for name, why in reasons.items())


class Ensemble(Estimator):
    """An estimator that combines others. Subclass it, and write `fit` from `named_members()`.

    In a study or a model file, its members may be the file's own tables and plug-ins. Their
    settings, code and files are part of its identity.

    Parameters
    ----------
    members : list of str or Estimator
        From 1 to 12. None may run in R, or be an ensemble.

    Examples
    --------
    >>> from estimators import Effects, Estimate, Fitted
    >>> class MeanFit(Fitted):
    ...     def __init__(self, fits):
    ...         self.fits = fits
    ...
    ...     def effects(self, exposure, grid, reference):
    ...         curves = []
    ...         for member, fitted in self.fits.items():
    ...             with member.home():
    ...                 curves.append(fitted.effects(exposure, grid, reference).cumulative.value)
    ...         return Effects(Estimate(sum(curves) / len(curves)))
    >>> class Mean(Ensemble):
    ...     def fit(self, data, seed):
    ...         fits = {}
    ...         for member in self.named_members():
    ...             with member.home():
    ...                 fits[member] = member.method.fit(data, seed)
    ...         return MeanFit(fits)
    >>> from estimators import check_estimator
    >>> check_estimator(Mean(members=["dlnm", "pdlnm"]))
    """

    members: Members = Field(min_length=1, max_length=MAX_MEMBERS)

    @model_validator(mode="after")
    def _check_members(self) -> Self:
        for member in self.named_members():
            if isinstance(Divided.of(member.method).method, Ensemble):
                raise ValueError(nested(member.name))
            if member.method.needs().r_packages is not None:
                raise ValueError(
                    f"the member {member.name!r} runs in R, which cannot share a process with the "
                    "others; use a native engine."
                )
        return self

    @field_serializer("members")
    def _member_names(self, _: Any) -> list[str]:
        return [member.name for member in self.named_members()]

    def named_members(self) -> list[Member]:
        """The members in their order, each with a unique name."""
        members: dict[str, Member] = {}
        for number, given in enumerate(self.members, start=1):
            if isinstance(given, str):
                if given not in SINGLES:
                    raise InputError("'members': " + unknown("estimator", given, SINGLES))
                given = Member(given, SINGLES[given])
            elif isinstance(given, Estimator):
                given = Member(f"{number}: {type(given).__name__}", given)
            if given.name in members:
                raise InputError(f"'members' lists {given.name!r} twice.")
            members[given.name] = given
        return list(members.values())

    def member_refusals(self, data: Dataset) -> dict[str, str]:
        """The reason of each member that cannot fit `data`, by its name."""
        reasons = {}
        for member in self.named_members():
            with member.home():
                reasons[member.name] = adjustment_sets.refusal(member.method, data)
        return {name: reason for name, reason in reasons.items() if reason}

    def refusal(self, data: Dataset) -> str | None:
        """The members' reasons, if any has one. Override it to do without such members."""
        return joined_refusals(self.member_refusals(data)) or None

    def needs(self) -> Needs:
        """The sum of the members' times, and the greatest of their memories."""
        needs = [member.method.needs() for member in self.named_members()]
        memory = max((need.memory_gb for need in needs if need.memory_gb), default=None)
        return Needs(seconds=sum(need.seconds for need in needs), memory_gb=memory)

    def warm_up(self) -> None:
        for member in self.named_members():
            with member.home():
                member.method.warm_up()

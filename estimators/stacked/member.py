"""A member of a stack."""

from dataclasses import dataclass

from estimators.ensemble import Member


@dataclass(frozen=True, eq=False)
class WeightedMember(Member):
    """`prior` is its weight before the data are seen."""

    prior: float = 1.0

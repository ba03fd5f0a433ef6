"""Iteratively reweighted least squares, for a method whose own solver needs a Gaussian likelihood.

The likelihood is expanded to second order about some point, the method finds its posterior mean
under that, and the likelihood is expanded again there, until the expansion holds at the mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from dgps import Dataset, Family
from dgps.families import Array
from estimators.interface.soundness import budget
from estimators.regression.columns import Columns
from estimators.regression.covariate_fit import CovariateFit, fit_covariates
from estimators.regression.dispersion import Rule
from estimators.regression.working import Working, expansion_error

MOST_ROUNDS = 25
_LONGEST_STEP = 5.0
"""The most that one round may add to the range of the predictor."""
_DEVIANCE_SLACK = 30.0
"""Shrinkage, or Monte Carlo error, can raise the scaled deviance by this much in one round."""


class ExpansionPoint(Protocol):
    def towards(self, solution: Any) -> Self:
        """The next point, given the `solution` under the expansion about this one."""

    def holds_at(self, other: Self, tolerance: float) -> bool:
        """Whether the expansion about this point is accurate at the `other`."""


P = TypeVar("P", bound=ExpansionPoint)
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Iterated(Generic[P, T]):
    """The last round: the point that it expanded `about`, its `result`, and the `next_point`."""

    about: P
    result: T
    next_point: P
    converged: bool


def iterate_expansion(
    about: P, solve: Callable[[P], tuple[Any, T]], tolerance: float, rounds: int = MOST_ROUNDS
) -> Iterated[P, T]:
    """Solve and expand again until the expansion holds, for at most so many `rounds`.

    `solve` returns the solution under the expansion about a point, and a result for the caller.
    """
    rounds = budget(rounds)
    while True:
        solution, result = solve(about)
        next_point, rounds = about.towards(solution), rounds - 1
        if (converged := about.holds_at(next_point, tolerance)) or rounds <= 0:
            return Iterated(about, result, next_point, converged)
        about = next_point


class Solution(NamedTuple):
    """The surfaces' coefficients beta, and the degrees of freedom that they have spent."""

    coefficients: Array
    df: float = 0.0


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of beta, with gamma profiled out. `effect` maps beta to X beta.

    An expansion no longer holds once the dispersion has changed by the share `dispersion_change`.
    """

    data: Dataset
    covariates: Columns
    effect: Callable[[Array], Array]
    dispersion_change: float = 0.05

    def at(self, coefficients: Array, df: float = 0.0) -> "Point":
        y, family, effect = self.data.outcome, self.data.family, self.effect(coefficients)
        fit, rest = fit_covariates(self.covariates, y, self.data.offsets + effect, family)
        eta = (rest + fit.values)[0]
        deviance = family.deviance(y, eta) + fit.noise_penalty
        dispersion = fit.dispersion(rest, Rule.AT_LEAST_POISSON, df)
        return Point(self, coefficients, effect, fit, eta, deviance, dispersion)


@dataclass(frozen=True, eq=False)
class Point:
    """The surfaces' `coefficients`, their `effect` on each row, and gamma's fit given that."""

    likelihood: Likelihood
    coefficients: Array
    effect: Array
    covariates: CovariateFit
    predictor: Array
    deviance: float
    dispersion: float

    def working(self) -> Working:
        return Working.at(self.likelihood.data.family, self.likelihood.data.outcome, self.predictor)

    def towards(self, solution: Solution) -> "Point":
        """Step towards the solution, halving the step while it makes the deviance much worse."""
        step = solution.coefficients - self.coefficients
        if self.likelihood.data.family is not Family.GAUSSIAN:
            step *= min(1.0, _LONGEST_STEP / (np.ptp(self.likelihood.effect(step)) or 1.0))
        for _ in range(10):
            trial = self.likelihood.at(self.coefficients + step, solution.df)
            if trial.deviance < self.deviance * 1.01 + _DEVIANCE_SLACK * self.dispersion:
                break
            step /= 2
        return trial

    def error_at(self, other: "Point") -> float:
        """The `expansion_error`, in standard errors."""
        data = self.likelihood.data
        return expansion_error(data, self.predictor, other.predictor, self.dispersion)

    def holds_at(self, other: "Point", tolerance: float) -> bool:
        change = abs(other.dispersion / self.dispersion - 1)
        return self.error_at(other) < tolerance and change < self.likelihood.dispersion_change

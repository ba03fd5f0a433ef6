"""Newton's method for a penalised likelihood.

It minimises sum(loss(y, eta)) + c' S c / 2 over the coefficients c, where eta = rest + D c and the
loss is the family's. A subclass supplies the design D, the penalty S, and a way to solve the normal
equations (D' W D + S) step = score, where W is the loss's curvature.
"""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from dgps import Family
from dgps.families import Array
from estimators.interface.soundness import budget

EXACT = 1e-7
"""The usual tolerance, as a root mean square change of the predictor."""
_SAFE_CHANGE = 0.3
"""A step that changes no row's predictor by more needs no new Hessian and no line search."""
_SLOW = 0.05
"""The Hessian is formed again after a step that leaves more than this share of the gain."""
_MOST_STEPS = 200


class NormalEquations(Protocol):
    @property
    def total_weight(self) -> float: ...

    def solve(self, right: Array) -> Array: ...


class Newton(ABC):
    """There is one c for each member of an ensemble; a single model has one member.

    `coefficients` is c, (members, columns), and `values` is D c, (members, rows). `rest` is the
    part of eta that is held fixed. A step's `gain` is its mean square change of eta, penalised.
    """

    cheap_hessian = True
    """A cheap one is formed again before a large step and after a slow one; a costly one, only
    to replace a slow step."""

    def __init__(self, outcome: Array, family: Family, columns: int) -> None:
        self.outcome, self.family, self.converged = outcome, family, True
        self.coefficients, self.values = np.zeros((1, columns)), np.zeros((1, len(outcome)))
        self.equations: list[NormalEquations] = []
        """Each member's normal equations, at earlier weights. Empty it to have them renewed."""
        self._rounding = 1e-24 * float(np.mean(outcome**2)) if family is Family.GAUSSIAN else 0.0

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """D c, for one member."""

    @abstractmethod
    def transposed_times(self, residuals: Array) -> Array:
        """D' r, for one member."""

    @abstractmethod
    def penalty_gradient(self, coefficients: Array) -> Array:
        """S c, (members, columns)."""

    @abstractmethod
    def normal_equations(self, weights: Array) -> NormalEquations:
        """D' W D + S, for one member."""

    def _means(self, rest: np.ndarray, tolerance: float) -> np.ndarray:
        """The fitted means that a step starts from, (members, rows)."""
        return self.family.mean(rest + self.values)

    def _shorten(self, rest: np.ndarray, step: Array, change: Array) -> None:
        """Halve each member's `step`, and its `change` of eta, until it lowers the loss."""

        def misfit(eta: Array) -> Array:
            with np.errstate(over="ignore", invalid="ignore"):
                return np.sum(self.family.loss(self.outcome, eta), axis=1)

        eta = rest + self.values
        before, gradient = misfit(eta), self.penalty_gradient(self.coefficients)
        for _ in range(60):
            mean_gradient = (gradient + self.penalty_gradient(self.coefficients + step)) / 2
            after = misfit(eta + change) + np.sum(step * mean_gradient, axis=1)
            if not (worse := ~(after <= before + 1e-12 * np.abs(before))).any():
                return
            step[worse] /= 2
            change[worse] /= 2

    def iterate(self, rest: np.ndarray, tolerance: float) -> None:
        """Take steps until one changes the predictor by less than `tolerance`.

        That is a root mean square under the working weights. Hessians are kept while they serve,
        so following a small change in `rest` costs two products with D.
        """
        family, stale, previous = self.family, not self.equations, np.inf
        for _ in range(budget(_MOST_STEPS)):
            means = self._means(rest, tolerance)
            if stale and np.isfinite(means).all():
                weights = family.curvature(self.outcome, means.astype(np.float64))
                self.equations = list(map(self.normal_equations, weights))
            score = np.array([self.transposed_times(r) for r in family.score(self.outcome, means)])
            if not np.isfinite(score).all():
                raise FloatingPointError("the predictor is not finite")
            score -= self.penalty_gradient(self.coefficients)
            step = np.array([h.solve(s) for h, s in zip(self.equations, score, strict=True)])
            change = np.array(list(map(self.times, step)))
            gain = np.max(np.sum(score * step, axis=1) / [h.total_weight for h in self.equations])
            done, slow = gain < tolerance**2 + self._rounding, gain > _SLOW * previous
            large = (
                family is not Family.GAUSSIAN and max(change.max(), -change.min()) > _SAFE_CHANGE
            )
            if not stale and (large if self.cheap_hessian else slow and not done):
                stale = True
                continue
            if large:
                self._shorten(rest, step, change)
            self.coefficients += step
            self.values += change
            if done:
                self.converged = True
                return
            stale, previous = slow and self.cheap_hessian, gain
        self.converged = False

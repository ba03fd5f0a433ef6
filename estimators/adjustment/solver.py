"""Maximum likelihood for the covariates' coefficients, given the rest of the predictor."""

import numpy as np

from dgps import Family
from dgps.families import Array
from estimators.adjustment.design import Adjustment
from estimators.adjustment.gram import Gram

_RIDGE = 1e-6
"""Keeps a coefficient finite where the outcome is constant within its level."""
_SAFE_CHANGE = 0.3
"""A step that changes no row's predictor by more needs no new Hessian and no line search."""
_ROUGH, _CLOSE, _EXACT = 5e-2, 1e-3, 1e-7
_MOST_STEPS = 200


class Solver:
    """Minimises sum(b(eta) - y eta) + g' S g / 2 over g, with eta = rest + Z g.

    Z is the adjustment's matrix. S is diagonal: the dispersion over the variance of a cluster
    covariate's effects for its levels, and next to nothing for the other columns. There is one
    g for each of several `rest`, which are an ensemble's members; they share S.

    `coefficients` is g, (members, columns), and `values` is Z g, (members, rows).
    """

    def __init__(self, adjustment: Adjustment, outcome: Array, family: Family) -> None:
        self.adjustment, self.outcome, self.family = adjustment, outcome, family
        rows, columns = adjustment.matrix.shape
        self.coefficients, self.values = np.zeros((1, columns)), np.zeros((1, rows))
        self.penalty = np.r_[0, np.full(adjustment.fixed - 1, _RIDGE)]
        self.penalty = np.r_[self.penalty, np.ones(columns - adjustment.fixed)]
        self.centre: Array | float = 0.0
        """Each member's prior mean of the intercept, where `penalty` gives that a prior."""
        self.df, self.converged = float(adjustment.fixed), True
        self.cluster_sd: dict[str, float] = {}
        self._matrix, self._transposed = adjustment.quickest, adjustment.transposed
        self._events = float(outcome.sum())
        self._grams: list[Gram] = []
        self._start, self._column_means = np.zeros(columns), np.zeros(columns)

    def for_members(self, count: int, rest: Array) -> "Solver":
        """A new solver whose members all start at this one's solution for `rest`, (rows,)."""
        other = Solver(self.adjustment, self.outcome, self.family)
        other.coefficients = np.repeat(self.coefficients, count, axis=0)
        other.values = np.repeat(self.values, count, axis=0)
        other.penalty, other.df = self.penalty.copy(), self.df
        weights = self.family.weights(self.family.mean(rest + self.values[0]))
        other._start = self.coefficients[0].copy()
        other._column_means = self._transposed @ weights / weights.sum()
        return other

    def level_shift(self) -> Array:
        """How far the weighted mean of each member's `values` has moved since the start."""
        return (self.coefficients - self._start) @ self._column_means

    def at_starting_level(self, rows: np.ndarray | slice | None) -> Array:
        """`values` on these rows, shifted to the weighted mean that they had at the start."""
        return self.values[:, rows] - self.level_shift()[:, None]

    def departures(self, coefficients: Array) -> Array:
        """The coefficients less their prior means."""
        found = coefficients.copy()
        found[:, 0] -= self.centre
        return found

    def _loss(self, eta: Array, coefficients: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            fit = np.sum(self.family.cumulant(eta) - self.outcome * eta, axis=1)
        return fit + self.departures(coefficients) ** 2 @ self.penalty / 2

    def _shorten(self, eta: Array, step: Array, change: Array) -> None:
        """Halve each member's step, in place, until it lowers the loss."""
        before = self._loss(eta, self.coefficients)
        for _ in range(60):
            after = self._loss(eta + change, self.coefficients + step)
            if not (worse := ~(after <= before + 1e-12 * np.abs(before))).any():
                return
            step[worse] /= 2
            change[worse] /= 2

    def follow(self, rest: np.ndarray, tolerance: float = _ROUGH) -> None:
        """Take Newton steps until one changes the predictor by less than `tolerance`.

        That is a root mean square under the working weights. Hessians are kept while they
        serve, so following a small change in `rest` costs two products with Z.
        """
        family, stale, previous = self.family, not self._grams, np.inf
        # Single precision is several times quicker, and ample for a rough solution.
        precision = np.float32 if tolerance >= _CLOSE and family.counts else np.float64
        for _ in range(_MOST_STEPS):
            mean = family.mean(np.add(rest, self.values, dtype=precision))
            if family.counts and self._events and not self.penalty[0]:
                # The level has a closed form, and once it is right the Hessians stay good.
                shift = np.log(self._events / mean.sum(axis=1, dtype=np.float64))[:, None]
                mean *= np.exp(shift).astype(precision)
                self.coefficients[:, :1] += shift
                self.values += shift
            if stale and np.isfinite(mean).all():
                weights = family.weights(mean.astype(np.float64))
                self._grams = [self.adjustment.quick_gram(w, self.penalty) for w in weights]
            score = np.array([self._transposed @ (self.outcome - own) for own in mean])
            if not np.isfinite(score).all():
                raise FloatingPointError("the predictor is not finite")
            score -= self.penalty * self.departures(self.coefficients)
            step = np.array([gram.solve(s) for gram, s in zip(self._grams, score, strict=True)])
            change = np.array([self._matrix @ own for own in step])
            gain = np.max(np.sum(score * step, axis=1) / [g.diagonal[0] for g in self._grams])
            if family is not Family.GAUSSIAN and max(change.max(), -change.min()) > _SAFE_CHANGE:
                if not stale:
                    stale = True
                    continue
                self._shorten(rest + self.values, step, change)
            self.coefficients += step
            self.values += change
            if gain < tolerance**2:
                self.converged = True
                return
            stale, previous = gain > 0.05 * previous, gain
        self.converged = False

    def settle(self, rest: np.ndarray, rounds: int = 1, exact: bool = True) -> None:
        """Solve with new Hessians, after `rounds` updates of any clusters' variances."""
        for _ in range(rounds if self.adjustment.random else 0):
            self.follow(rest, _CLOSE)
            self._update_variances(rest)
            self._grams = []
        self._grams = []
        self.follow(rest, _EXACT if exact else _CLOSE)

    def dispersion(self, rest: Array) -> float:
        """Pearson's, averaged over the members; 1 where the family fixes it."""
        if self.family in (Family.POISSON, Family.BERNOULLI):
            return 1.0
        pearson = self.family.pearson(self.outcome, self.family.mean(rest + self.values))
        found = pearson / len(self.values) / max(len(self.outcome) - self.df, 1)
        return max(found, 1.0 if self.family.counts else 1e-12)

    def _update_variances(self, rest: Array) -> None:
        """Schall's update: a factor's variance is its effects' sum of squares over their df.

        A level's df is w / (w + S), for the sum w of its rows' weights.
        """
        shares = 1 - self.penalty / np.mean([gram.diagonal for gram in self._grams], axis=0)
        self.df = self.adjustment.fixed + float(shares[self.adjustment.fixed :].sum())
        dispersion = self.dispersion(rest)
        for name in self.adjustment.random:
            span = self.adjustment.spans[name]
            squares = np.mean(np.sum(self.coefficients[:, span] ** 2, axis=1))
            variance = max(squares / shares[span].sum(), 1e-8 * dispersion)
            self.penalty[span] = max(dispersion / variance, _RIDGE)
            self.cluster_sd[name] = float(np.sqrt(variance))


def starting_level(outcome: Array, offset: Array, family: Family) -> float:
    """The link of the mean outcome, net of the offset."""
    if family.counts:
        return float(np.log(max(outcome.sum(), 0.5) / np.exp(offset).sum()))
    mean = outcome.mean()
    if family is Family.BERNOULLI:
        mean = np.clip(mean, 0.5 / len(outcome), 1 - 0.5 / len(outcome))
    return float(family.link(mean) - offset.mean())


def fit_covariates(
    adjustment: Adjustment, outcome: Array, offset: Array, family: Family
) -> tuple[Solver, Array]:
    """The model with no exposure, and its `rest`: the offset plus the starting level, (1, rows)."""
    solver = Solver(adjustment, outcome, family)
    rest = offset[None] + starting_level(outcome, offset, family)
    solver.settle(rest, rounds=8)
    return solver, rest

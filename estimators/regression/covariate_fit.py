"""Maximum likelihood for the covariates' coefficients, given the rest of the predictor."""

import numpy as np

from dgps import Family
from dgps.families import Array
from estimators.regression.columns import Columns
from estimators.regression.dispersion import Rule, estimate_dispersion
from estimators.regression.gram import Factorised
from estimators.regression.newton import EXACT, Newton
from estimators.regression.working import starting_intercept

_RIDGE = 1e-6
"""Keeps a coefficient finite where the outcome is constant within its level."""
_ROUGH, _CLOSE = 5e-2, 1e-3
"""Tolerances that are looser than `EXACT`, for use during training."""


class CovariateFit(Newton):
    """Fits gamma in eta = rest + Z gamma, for each member of an ensemble.

    The members share the diagonal `penalty`. For a random intercept that is the dispersion over
    its factor's variance, and for the other columns it is next to nothing.
    """

    equations: list[Factorised]  # type: ignore[assignment]

    def __init__(self, columns: Columns, outcome: Array, family: Family) -> None:
        super().__init__(outcome, family, size := columns.width)
        self.columns = columns
        self.penalty = columns.ridge
        self.penalty[1 : columns.fixed] = _RIDGE
        self.intercept_mean: Array | float = 0.0
        """Each member's prior mean of the intercept, where `penalty` gives that a prior."""
        self.df = float(columns.fixed)
        self.cluster_sd: dict[str, float] = {}
        self._events = float(outcome.sum())
        self._start, self.column_means = np.zeros(size), np.zeros(size)

    def times(self, coefficients: Array) -> Array:
        return self.columns.quickest @ coefficients

    def transposed_times(self, residuals: Array) -> Array:
        return self.columns.transposed @ residuals

    def penalty_gradient(self, coefficients: Array) -> Array:
        departures = coefficients.copy()
        departures[:, 0] -= self.intercept_mean
        gradient = self.penalty * departures
        return (
            gradient + self.columns.noise_gradient(coefficients) if self.columns.noise else gradient
        )

    def normal_equations(self, weights: Array) -> Factorised:
        self.columns.compile()
        return self.columns.gram(weights, self.penalty)

    def _means(self, rest: np.ndarray, tolerance: float) -> np.ndarray:
        # Single precision is several times quicker, and ample for a rough solution.
        precision = np.float32 if tolerance >= _CLOSE and self.family.counts else np.float64
        means = self.family.mean(np.add(rest, self.values, dtype=precision))
        if self.family.counts and self.family.canonical and self._events and not self.penalty[0]:
            # The intercept has a closed form, and once it is right the Hessians stay good.
            shift = np.log(self._events / means.sum(axis=1, dtype=np.float64))[:, None]
            means *= np.exp(shift).astype(precision)
            self.coefficients[:, :1] += shift
            self.values += shift
        return means

    def follow(self, rest: np.ndarray) -> None:
        """Solve roughly, after a small change in `rest` such as one step of training makes."""
        self.iterate(rest, _ROUGH)

    def solve(self, rest: np.ndarray, variance_updates: int = 1, exact: bool = True) -> None:
        """Solve with new Hessians, after updating the random intercepts' variances, if any."""
        for _ in range(variance_updates if self.columns.random else 0):
            self.iterate(rest, _CLOSE)
            self._update_variances(rest)
            self.equations = []
        self.equations = []
        self.iterate(rest, EXACT if exact else _CLOSE)

    def dispersion(
        self, rest: Array, rule: Rule = Rule.AS_DECLARED, other_df: float = 0.0
    ) -> float:
        """Averaged over the members, where the `rest` has spent `other_df` degrees of freedom."""
        means, df = self.family.mean(rest + self.values), self.df + other_df
        return estimate_dispersion(self.family, self.outcome, means, df, rule, self.noise_penalty)

    @property
    def noise_penalty(self) -> float:
        return float(self.columns.noise_penalty(self.coefficients).mean())

    def _update_variances(self, rest: Array) -> None:
        """Schall's update: a factor's variance is its effects' sum of squares over their df.

        A level's df is w / (w + penalty), for the sum w of its rows' weights.
        """
        level_df = 1 - self.penalty / np.mean([gram.diagonal for gram in self.equations], axis=0)
        self.df = self.columns.fixed + float(level_df[self.columns.ridge > 0].sum())
        dispersion = self.dispersion(rest)
        for name, span in self.columns.random.items():
            squares = np.mean(np.sum(self.coefficients[:, span] ** 2, axis=1))
            variance = max(squares / level_df[span].sum(), 1e-8 * dispersion)
            self.penalty[span] = max(dispersion / variance, _RIDGE)
            self.cluster_sd[name] = float(np.sqrt(variance))

    def for_members(self, count: int, rest: Array) -> "CovariateFit":
        """A new fit whose members all start at this one's solution for `rest`, (rows,)."""
        other = CovariateFit(self.columns, self.outcome, self.family)
        other.coefficients = np.repeat(self.coefficients, count, axis=0)
        other.values = np.repeat(self.values, count, axis=0)
        other.penalty, other.df = self.penalty.copy(), self.df
        weights = self.family.weights(self.family.mean(rest + self.values[0]))
        other._start = self.coefficients[0].copy()
        other.column_means = self.transposed_times(weights) / weights.sum()
        return other

    def level_shift(self) -> Array:
        """How far the weighted mean of each member's `values` has moved since `for_members`."""
        return (self.coefficients - self._start) @ self.column_means


def fit_covariates(
    columns: Columns, outcome: Array, offset: Array, family: Family
) -> tuple[CovariateFit, Array]:
    """The model with no exposure, and its `rest`: the offset plus a first intercept, (1, rows)."""
    fit = CovariateFit(columns, outcome, family)
    rest = offset[None] + starting_intercept(outcome, offset, family)
    fit.solve(rest, variance_updates=8)
    return fit, rest

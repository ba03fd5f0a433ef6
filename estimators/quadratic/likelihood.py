"""The log-likelihood of the tables' coefficients c, to second order: s' c - c' G c / 2.

It is expanded about some coefficients c0. With X the tables' columns, and H their information once
the covariates are eliminated,

    G = H / dispersion,    s = G c0 + X' (y - mu) / dispersion.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from dgps import Dataset
from dgps.families import Array
from dgps.subsets import Rows, informative, on_all_rows
from estimators.interface.soundness import warn_unconverged
from estimators.quadratic.tables import Table, tails_of
from estimators.regression.covariates import Adjustment, spans
from estimators.regression.dispersion import Rule
from estimators.regression.expansion import Likelihood, Point, Solution, iterate_expansion
from estimators.regression.fitted import BasisFit, CovariatePosterior
from estimators.regression.noise import Noise, under_noise
from estimators.regression.posterior import Draws, Normal
from estimators.regression.profile import Profile, profile, row_blocks

T = TypeVar("T")

Tables = Callable[[Dataset], dict[str, Table]]

DRAWS = 1000


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """G as `gram` and s as `score`.

    `intercept_se` is the standard error that the intercept would have alone.
    """

    tables: Mapping[str, Table]
    spans: Mapping[str, slice]
    gram: Array
    score: Array
    intercept_se: float


@dataclass(frozen=True, eq=False)
class Quadratic(QuadraticForm):
    """The form of an expansion `about` a point."""

    about: Point
    profile: Profile


class TableModel:
    """A table for each exposure, beside the covariates. Clusters are random effects.

    Any serial noise is estimated as if the exposure `without` had no effect.
    """

    def __init__(
        self,
        data: Dataset,
        noise: Noise = "independent",
        tables_of: Tables = Table.for_each,
        without: str | None = None,
    ) -> None:
        self._all_rows, kept = data, informative(data)
        adjustment = Adjustment(kept, random_clusters=True)
        self.data, self.adjustment = under_noise(
            kept, adjustment, noise, Rule.AT_LEAST_POISSON, without
        )
        self.tables = tables_of(self.data)
        self.spans = spans({name: table.crossbasis.size for name, table in self.tables.items()})
        self.size = sum(table.crossbasis.size for table in self.tables.values())
        self.likelihood = Likelihood(self.data, self.adjustment, self.effect)

    def with_null_noise(self, name: str) -> "TableModel":
        """This model, with its serial noise estimated as if the exposure had no effect."""
        if not self.adjustment.noise:
            return self
        return TableModel(self._all_rows, "serial", lambda _: self.tables, name)

    def columns(self, rows: Rows | slice) -> Array:
        """X on these rows."""
        return np.hstack([table.columns(rows) for table in self.tables.values()])

    def effect(self, coefficients: Array) -> Array:
        """X c."""
        effects = [table.effect(coefficients[self.spans[k]]) for k, table in self.tables.items()]
        return np.sum(effects, axis=0)

    def predictor(self, coefficients: Array) -> Array:
        """The linear predictor of all the rows that were given, with the covariates refitted."""
        return on_all_rows(self._all_rows, self.likelihood.at(coefficients).predictor)

    def expand(self, about: Point) -> Quadratic:
        weights, residuals = about.working()
        blocks = ((rows, self.columns(rows)) for rows in row_blocks(self.data.n))
        adjusted = profile(blocks, self.adjustment, weights, about.covariates.penalty, residuals)
        gram = adjusted.information / about.dispersion
        score = gram @ about.coefficients + adjusted.score / about.dispersion
        intercept_se = float(np.sqrt(about.dispersion / weights.sum()))
        return Quadratic(self.tables, self.spans, gram, score, intercept_se, about, adjusted)

    def iterate(
        self, start: Quadratic, solve: Callable[[Quadratic], tuple[Solution, T]], tolerance: float
    ) -> tuple[Quadratic, T]:
        """Solve and expand again, until no estimate is off by `tolerance` standard errors."""

        def solve_about(point: Point) -> tuple[Solution, tuple[Quadratic, T]]:
            quadratic = start if point is start.about else self.expand(point)
            solution, result = solve(quadratic)
            return solution, (quadratic, result)

        last = iterate_expansion(start.about, solve_about, tolerance)
        if not last.converged:
            warn_unconverged("the likelihood's approximation has")
        if not (last.about.covariates.converged and last.next_point.covariates.converged):
            warn_unconverged("the covariates' coefficients have")
        return last.result

    def fitted(
        self,
        quadratic: Quadratic,
        posterior: Normal | Draws,
        record: dict[str, Any],
        null_probabilities: Mapping[str, float] | None = None,
    ) -> BasisFit:
        about = quadratic.about
        gamma, beta = about.covariates.coefficients[0], about.coefficients
        return BasisFit(
            {name: table.reported for name, table in self.tables.items()},
            posterior,
            lambda: self.predictor(posterior.mean),
            record,
            CovariatePosterior(self.adjustment, quadratic.profile, gamma, beta, about.dispersion),
            null_probabilities or {},
            tails=tails_of(self.tables),
        )

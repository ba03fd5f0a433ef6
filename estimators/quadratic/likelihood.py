"""The log-likelihood of the tables' coefficients c, to second order: s' c - c' G c / 2.

It is expanded about some coefficients, with those of the covariates at their best for them and
then integrated out. X is the tables' columns, Z the covariates', and W the working weights:

    G = (X' W X - X' W Z (Z' W Z + S)^-1 Z' W X) / dispersion,  s = G c0 + X' (y - mu) / dispersion.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dgps import Dataset, Family
from dgps.families import Array
from dgps.subsets import Rows, informative
from estimators.adjustment.design import Adjustment
from estimators.adjustment.gram import Gram
from estimators.adjustment.solver import Solver, fit_covariates
from estimators.quadratic.tables import Table, row_blocks

_ROWS = 1024


@dataclass(frozen=True, eq=False)
class Point:
    """The tables' `coefficients`, the covariates' best fit beside them, and the predictor."""

    coefficients: Array
    linear: Solver
    predictor: Array
    deviance: float


@dataclass(frozen=True, eq=False)
class Quadratic:
    """G and s, as `gram` and `score`, from an expansion `about` a point.

    `unit` is the standard error that the intercept would have alone. Given c, the covariates'
    coefficients move from those at that point by -`regression` (c - c0), and have the precision
    `covariates` over the dispersion.
    """

    tables: Mapping[str, Table]
    spans: Mapping[str, slice]
    gram: Array
    score: Array
    dispersion: float
    unit: float
    about: Point
    covariates: Gram
    regression: Array


class Likelihood:
    def __init__(self, data: Dataset) -> None:
        self.data = data = informative(data)
        self.adjustment, self.tables = Adjustment(data, random_clusters=True), Table.for_each(data)
        edges = np.cumsum([0, *(np.prod(table.shape) for table in self.tables.values())]).tolist()
        self.spans = {name: slice(*edges[k : k + 2]) for k, name in enumerate(self.tables)}
        self.size = edges[-1]

    def columns(self, rows: Rows | slice) -> Array:
        """X on these rows."""
        return np.hstack([table.columns(rows) for table in self.tables.values()])

    def effect(self, coefficients: Array) -> Array:
        """X c."""
        each = [table.effect(coefficients[self.spans[k]]) for k, table in self.tables.items()]
        return np.sum(each, axis=0)

    def at(self, coefficients: Array) -> Point:
        data, family = self.data, self.data.family
        offset = data.offsets + self.effect(coefficients)
        linear, rest = fit_covariates(self.adjustment, data.outcome, offset, family)
        eta = (rest + linear.values)[0]
        return Point(coefficients, linear, eta, family.deviance(data.outcome, eta))

    def dispersion(self, point: Point, df: float) -> float:
        """Pearson's, where the tables have spent `df` degrees of freedom.

        Counts get it if it is above 1, whatever their family.
        """
        data, family = self.data, self.data.family
        if family is Family.BERNOULLI:
            return 1.0
        pearson = family.pearson(data.outcome, family.mean(point.predictor))
        least = 1.0 if family.counts else 1e-10 * (data.outcome.var() or 1.0)
        return max(pearson / max(data.n - point.linear.df - df, 1), float(least))

    def expand(self, about: Point, df: float = 0.0) -> Quadratic:
        data, family, matrix = self.data, self.data.family, self.adjustment.matrix
        mean = family.mean(about.predictor)
        weights, left = family.weights(mean), data.outcome - mean
        own, score = np.zeros((self.size, self.size)), np.zeros(self.size)
        cross = np.zeros((matrix.shape[1], self.size))
        for rows in row_blocks(data.n, _ROWS):
            block = self.columns(rows)
            score += left[rows] @ block
            block *= (roots := np.sqrt(weights[rows, None]))
            own += block.T @ block
            cross += (matrix[rows] * roots).T @ block
        covariates = self.adjustment.gram(weights, about.linear.penalty)
        regression = covariates.solve(cross)
        dispersion = self.dispersion(about, df)
        gram = (own - cross.T @ regression) / dispersion
        score = gram @ about.coefficients + score / dispersion
        unit = float(np.sqrt(dispersion / weights.sum()))
        return Quadratic(
            self.tables, self.spans, gram, score, dispersion, unit, about, covariates, regression
        )

"""Whether training has reached a maximum of the likelihood, in the directions that matter most.

A network can take any smooth shape, so at a maximum the score U vanishes along a small spline of
its input. With I the information there, net of the covariates' columns, sqrt(U' I^-1 U) is the
number of standard errors by which one more Newton step would move some contrast of the term.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from dgps import Family
from dgps.families import Array
from estimators.adjustment.solver import Solver
from estimators.dlnam.problem import Problem
from estimators.splines.crossbasis import pilot_columns

_SURFACE_DF, _COVARIATE_DF = 3, 8
_SURFACE_LIMIT = 3.0
"""On the paper's DGPs a surface at the default budget is within about 1 standard error."""
_CHANCE = 1e-4
"""A covariate's network is too small to follow noise, so its limit is this chi-squared tail."""


@dataclass(frozen=True)
class Convergence:
    """How far each term is from its best fit.

    `distances` holds each term's step in standard errors, and `limits` the most allowed.
    """

    distances: dict[str, float]
    limits: dict[str, float]
    solved: bool
    has_trend_network: bool

    @classmethod
    def of(
        cls, problem: Problem, linear: Solver, mean: Array, shrunk: bool = False
    ) -> "Convergence":
        """Measure it at the ensemble's means.

        A trend's network is judged by how far a surface would move if its spline stood beside it.
        A surface that is `shrunk` towards others is not meant to follow noise, so it gets the
        limit of a covariate.
        """
        family, matrix, left = problem.family, linear.adjustment.matrix, problem.outcome - mean
        weights = family.weights(mean)
        gram = linear.adjustment.quick_gram(weights, linear.penalty)
        # Overdispersion is no sign of poor training, whatever the family assumes.
        scale = family.pearson(problem.outcome, mean) / max(problem.n - linear.df, 1)
        scale = max(scale, 1e-12 if family is Family.GAUSSIAN else 1.0)
        linear_score = matrix.T @ left - linear.penalty * linear.departures(
            linear.coefficients
        ).mean(axis=0)
        distances, limits = {}, {}
        for name, term in problem.networks.items():
            if term.layout.is_trend:
                continue
            df = _SURFACE_DF if term.layout.is_surface else _COVARIATE_DF
            design = pilot_columns(term.scaled, df, _SURFACE_DF)
            trends = problem.trend_splines if term.layout.is_surface else []
            design, size = np.hstack([design, *trends]), design.shape[1]
            weighted = design * weights[:, None]
            own, cross = design.T @ weighted, matrix.T @ weighted
            regression = gram.solve(cross)
            information, score = (
                own - cross.T @ regression,
                left @ design - linear_score @ regression,
            )
            shared = information[:size, size:] @ np.linalg.pinv(
                information[size:, size:], 1e-9, hermitian=True
            )
            sizes, axes = np.linalg.eigh(
                information[:size, :size] - shared @ information[size:, :size]
            )
            free = sizes > 1e-9 * own[:size, :size].trace()
            score = (score[:size] - shared @ score[size:]) @ axes[:, free]
            distances[name] = float(np.sqrt(np.sum(score**2 / sizes[free]) / scale))
            by_chance = float(np.sqrt(chdtri(max(free.sum(), 1), _CHANCE)))
            limits[name] = _SURFACE_LIMIT if term.layout.is_surface and not shrunk else by_chance
        return cls(distances, limits, linear.converged, bool(problem.trend_splines))

    def warnings(self) -> list[str]:
        """A message for each term that has not converged.

        Their text has no figures, so that a study's report can count like ones together.
        """
        advice = "raise 'epochs' or 'learning_rate', or a covariate's 'df'"
        advice = "use trend = 'spline'" if self.has_trend_network else advice
        found = [
            f"training has not converged: the effect of {name!r} is still several standard errors "
            f"from its best fit, so estimates and intervals may be wrong; {advice}"
            for name, distance in self.distances.items()
            if distance > self.limits[name]
        ]
        return found + ["the covariates' coefficients have not converged"] * (not self.solved)

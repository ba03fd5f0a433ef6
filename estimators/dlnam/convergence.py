"""Whether training has reached a maximum of the likelihood, in the directions that matter most.

A network can take any smooth shape, so at a maximum the score U vanishes along a small spline of
its input. With I the information there, net of the covariates' columns, sqrt(U' I^-1 U) is the
number of standard errors by which one more Newton step would move some contrast of the term.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from estimators.dlnam.trained import Trained
from estimators.regression.dispersion import Rule, estimate_dispersion
from estimators.regression.profile import blocks_of, profile
from estimators.regression.working import Working
from estimators.splines.crossbasis import pilot_columns

_SURFACE_DF, _COVARIATE_DF = 3, 8
_SURFACE_LIMIT = 3.0
"""On the paper's DGPs a surface at the default budget is within about 1 standard error."""
_TAIL_PROBABILITY = 1e-4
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
    def of(cls, trained: Trained, part: int, shrunk: bool = False) -> "Convergence":
        """Measure it for one part, at the ensemble's means.

        A trend's network is judged by how far a surface would move if its spline stood beside it.
        A surface that is `shrunk` towards others is not meant to follow noise, so it gets the
        limit of a covariate.
        """
        problem, fit = trained.model.problems[part], trained.model.covariates[part]
        family, y, mean = problem.family, problem.outcome, trained.means(part).mean(axis=0)
        weights, residuals = Working.at_mean(family, y, mean)
        # Overdispersion is no sign of poor training, whatever the family assumes.
        dispersion = estimate_dispersion(
            family, y, mean, fit.df, Rule.AT_LEAST_POISSON, fit.noise_penalty
        )
        penalty_gradient = fit.penalty_gradient(fit.coefficients).mean(axis=0)
        covariate_score = fit.transposed_times(residuals) - penalty_gradient
        distances, limits = {}, {}
        for name, term in problem.networks.items():
            if term.layout.is_trend:
                continue
            is_surface = term.layout.is_surface
            value_df = _SURFACE_DF if is_surface else _COVARIATE_DF
            spline = pilot_columns(term.scaled, value_df, _SURFACE_DF)
            trends = problem.trend_splines if is_surface else []
            design, p = np.hstack([spline, *trends]), spline.shape[1]
            adjusted = profile(
                blocks_of(design), problem.adjustment, weights, fit.penalty, residuals
            )
            h, score = adjusted.information, adjusted.adjusted_score(covariate_score)
            # The trends' splines may be collinear with the covariates; hence a pseudoinverse.
            on_trends = h[:p, p:] @ np.linalg.pinv(h[p:, p:], 1e-9, hermitian=True)
            eigenvalues, axes = np.linalg.eigh(h[:p, :p] - on_trends @ h[p:, :p])
            free = eigenvalues > 1e-9 * adjusted.unadjusted[:p, :p].trace()
            score = (score[:p] - on_trends @ score[p:]) @ axes[:, free]
            distances[name] = float(np.sqrt(np.sum(score**2 / eigenvalues[free]) / dispersion))
            by_chance = float(np.sqrt(chdtri(max(free.sum(), 1), _TAIL_PROBABILITY)))
            limits[name] = _SURFACE_LIMIT if is_surface and not shrunk else by_chance
        return cls(distances, limits, fit.converged, bool(problem.trend_splines))

    def warnings(self) -> list[str]:
        """A message for each term that has not converged.

        Their text has no figures, so that a study's report can count like ones together.
        """
        advice = "raise 'epochs' or 'learning_rate', or a covariate's 'df'"
        advice = "use trend = 'spline'" if self.has_trend_network else advice
        messages = [
            f"training has not converged: the effect of {name!r} is still several standard errors "
            f"from its best fit, so estimates and intervals may be wrong; {advice}"
            for name, distance in self.distances.items()
            if distance > self.limits[name]
        ]
        if not self.solved:
            messages.append("the covariates' coefficients have not converged")
        return messages

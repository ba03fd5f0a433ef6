"""The outcome's own likelihood, as a weighted Gaussian one that the sampler can use.

About a predictor eta0, with mean mu and weights w = V(mu), the log-likelihood is to second order
that of the working response z = eta0 + (y - mu) / w with variance dispersion / w. Short pilot
chains move eta0 to the posterior mean, as iteratively reweighted least squares would.
"""

from dataclasses import dataclass, replace

import numpy as np

from dgps import Dataset, Exposure, Family
from dgps.families import Array
from estimators.regression import glm
from estimators.tdlnm.design import SoftEdges, statistics
from estimators.tdlnm.sampler import Statistics, advance, initial_state

_MOST_ROUNDS = 20
_PILOT_DRAWS, _PILOT_THIN = 30, 10
_DEVIANCE_SLACK = 30.0
"""Monte Carlo error alone can raise the deviance by this much from one round to the next."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """The trees' corner `coefficients`, their `effect` on each row, and the best fit beside it."""

    coefficients: Array
    effect: Array
    fit: glm.GLMFit


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of one exposure's trees, with the `fixed` columns beside them."""

    data: Dataset
    fixed: Array
    exposure: Exposure
    soft: SoftEdges

    def at(self, coefficients: Array) -> Expansion:
        data, effect = self.data, np.zeros(self.data.n)
        for rows, table in self.soft.tables(self.exposure) if coefficients.any() else ():
            effect[rows] = table @ coefficients[1:]
        effect -= effect.mean()
        shifted = replace(data, offset=data.offsets + effect)
        # The ridge keeps a coefficient finite where the outcome is constant within its level.
        ridge = np.diag(np.r_[0, np.full(self.fixed.shape[1] - 1, 1e-6 / data.n)])
        fit = glm.fit_glm(self.fixed, shifted, glm.starting_predictor(data), ridge, 1e-10)
        return Expansion(coefficients, effect, fit)

    def statistics(self, about: Expansion, unit: float = 1.0) -> Statistics:
        """The sampler's statistics for the working response z about an expansion.

        Of z / unit. The weights are scaled to a mean of 1, so that sigma is in those units.
        """
        family = self.data.family
        mean = family.mean(about.fit.predictor)
        weights = family.weights(mean)
        # The fixed columns' part of eta0 would be projected out again, so it is left out.
        z = (about.effect + (self.data.outcome - mean) / weights) / unit
        found = statistics(z, self.fixed, self.exposure, self.soft, weights / weights.mean())
        known = 1 / weights.mean() if family is Family.BERNOULLI else 0.0
        return found._replace(known_variance=float(known))

    def error(self, about: Expansion, at: Expansion) -> float:
        """By how many standard errors, at most, the expansion misplaces an estimate near `at`."""
        old, new = about.fit.predictor, at.fit.predictor
        dispersion = max(1.0, glm.dispersion(self.data, new, self.fixed.shape[1]))
        return glm.expansion_error(self.data.family, old, new, dispersion)

    def expand(self, trees: int, rng: np.random.Generator) -> Expansion:
        """Expand about the posterior mean. A Gaussian likelihood is exact about any point."""
        cells = 1 + len(self.soft.edges) * len(self.exposure.lags)
        about, state = self.at(np.zeros(cells)), initial_state(trees)
        for _ in range(0 if self.data.family is Family.GAUSSIAN else _MOST_ROUNDS):
            stats, draws = self.statistics(about), np.empty((2 * _PILOT_DRAWS, cells))
            for draw in draws:
                advance(stats, state, _PILOT_THIN, rng, draw)
            previous, about = about, self._towards(about, draws[_PILOT_DRAWS:].mean(axis=0))
            if self.error(previous, about) < 1:
                break
        return about

    def _towards(self, about: Expansion, coefficients: Array) -> Expansion:
        """As far towards `coefficients` as improves the fit: a large effect overshoots at first."""
        step = coefficients - about.coefficients
        sizes = [np.ptp(table @ step[1:]) for _, table in self.soft.tables(self.exposure)]
        step *= min(1.0, 5 / (max(sizes) or 1.0))
        for _ in range(10):
            trial = self.at(about.coefficients + step)
            if trial.fit.deviance < about.fit.deviance * 1.01 + _DEVIANCE_SLACK:
                break
            step /= 2
        return trial

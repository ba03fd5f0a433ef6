"""The fit under the smooth priors. Fits under other priors start from its expansion."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.interface.shared_work import shared
from estimators.quadratic.evidence import Components, Posterior, informed
from estimators.quadratic.likelihood import Quadratic, QuadraticForm, TableModel, Tables
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth_prior import smooth_components
from estimators.quadratic.tables import Table
from estimators.regression.expansion import Solution
from estimators.regression.noise import Noise

WIDENING_PRIOR_VARIANCE = 3.0
"""The prior variance of each smooth component in `widened`, in the units of `Components`."""


class SmoothSurface(NamedTuple):
    """One exposure's `likelihood` given the others' priors, and its fit under the smooth ones."""

    likelihood: Marginal
    components: Components
    posterior: Posterior

    def widened(
        self, draws: Array, rng: np.random.Generator, variance: float = WIDENING_PRIOR_VARIANCE
    ) -> Array:
        """Add to each of the `draws` (count, coefficients) a small smooth surface, given that draw.

        A prior that can remove an effect is too sure that a weak one is absent. This widens the
        intervals, but does not move the estimate, by what the data could not tell from no effect.
        """
        variances = np.full(self.components.count, variance)
        root = self.components.posterior(variances).root
        mean = self.likelihood.score @ root - draws @ (self.likelihood.gram @ root)
        return draws + (mean + rng.standard_normal(mean.shape)) @ root.T


@dataclass(frozen=True, eq=False)
class SmoothFit:
    model: TableModel
    quadratic: Quadratic
    surfaces: dict[str, SmoothSurface]

    def widened(self, draws: Array, rng: np.random.Generator) -> Array:
        """`SmoothSurface.widened` for draws of all the tables."""
        spans = self.model.spans
        return np.hstack([s.widened(draws[:, spans[k]], rng) for k, s in self.surfaces.items()])


class Smoother:
    """Tunes each exposure's smooth prior in turn, starting from its last variances."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self.roots = {name: smooth_components(table) for name, table in tables.items()}
        self.priors = {name: roots[0][:, :0] for name, roots in self.roots.items()}
        self.variances: dict[str, Array] = {}

    def _tune(self, quadratic: QuadraticForm, name: str) -> SmoothSurface:
        marginal = Marginal.of(quadratic, name, self.priors)
        components = Components(marginal, self.roots[name])
        posterior, span = components.tuned(self.variances.get(name)), quadratic.spans[name]
        self.variances[name] = posterior.variances
        if len(self.roots) > 1:
            self.priors[name] = informed(posterior.prior, quadratic.gram[span, span])
        return SmoothSurface(marginal, components, posterior)

    def __call__(self, quadratic: QuadraticForm) -> tuple[Solution, dict[str, SmoothSurface]]:
        # In a first pass, an exposure absorbs the effects of those that are not yet fitted.
        for _ in range(1 if self.variances or len(self.roots) == 1 else 2):
            fits = {name: self._tune(quadratic, name) for name in self.roots}
        last = list(fits.values())[-1]
        together = last.likelihood.joint_coefficients(last.posterior.mean[:, None])[:, 0]
        return Solution(together, sum(fit.posterior.df.sum() for fit in fits.values())), fits


def smooth_fit(
    data: Dataset, noise: Noise = "independent", tables_of: Tables = Table.for_each
) -> SmoothFit:
    """Estimators that are fitted to the same data in one task compute it once."""

    def fit() -> SmoothFit:
        model = TableModel(data, noise, tables_of)
        start = model.expand(model.likelihood.at(np.zeros(model.size)))
        return SmoothFit(model, *model.iterate(start, Smoother(model.tables), tolerance=0.5))

    return shared(("smooth fit", data, noise, tables_of), fit)

"""Finding the point to expand the likelihood about: the fit under the smooth priors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.adjustment.settings import DF_SETTINGS
from estimators.adjustment.smooths import with_chosen_df
from estimators.naming import warn_unconverged
from estimators.quadratic.evidence import Components, Posterior, informed
from estimators.quadratic.likelihood import Likelihood, Point, Quadratic
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth import smooth_components
from estimators.regression.glm import expansion_error
from estimators.sharing import shared

T = TypeVar("T")

_MOST_ROUNDS = 25
_LONGEST_STEP = 5.0
_DEVIANCE_SLACK = 30.0
"""A prior that shrinks more can raise the deviance by this much from one round to the next."""
_DISPERSION_CHANGE = 0.05
_ROOM = 3.0
"""The size of each smooth component in `widened`."""


class Solution(NamedTuple):
    """All the tables' coefficients, and the degrees of freedom that they have spent."""

    coefficients: Array
    df: float


def _towards(likelihood: Likelihood, quadratic: Quadratic, coefficients: Array) -> Point:
    """As far towards `coefficients` as improves the fit: a large effect overshoots at first."""
    about = quadratic.about
    step = coefficients - about.coefficients
    if likelihood.data.family != "gaussian":
        step *= min(1.0, _LONGEST_STEP / (np.ptp(likelihood.effect(step)) or 1.0))
    for _ in range(10):
        trial = likelihood.at(about.coefficients + step)
        if trial.deviance < about.deviance * 1.01 + _DEVIANCE_SLACK * quadratic.dispersion:
            break
        step /= 2
    return trial


def settle(
    likelihood: Likelihood,
    quadratic: Quadratic,
    solve: Callable[[Quadratic], tuple[Solution, T]],
    tolerance: float,
) -> tuple[Quadratic, T]:
    """Solve, and expand again about the solution, until the expansion is good there.

    That is when it misplaces no estimate by more than `tolerance` standard errors.
    """
    family = likelihood.data.family
    for _ in range(_MOST_ROUNDS):
        solution, result = solve(used := quadratic)
        point = _towards(likelihood, used, solution.coefficients)
        error = expansion_error(family, used.about.predictor, point.predictor, used.dispersion)
        change = likelihood.dispersion(point, solution.df) / used.dispersion - 1
        if error < tolerance and abs(change) < _DISPERSION_CHANGE:
            break
        quadratic = likelihood.expand(point, solution.df)
    else:
        warn_unconverged("the likelihood's approximation has")
    if not (used.about.linear.converged and point.linear.converged):
        warn_unconverged("the covariates' coefficients have")
    return used, result


class SmoothFit(NamedTuple):
    """One exposure's `likelihood` given the others' priors, and its fit under the smooth ones."""

    likelihood: Marginal
    components: Components
    posterior: Posterior

    def widened(self, draws: Array, rng: np.random.Generator) -> Array:
        """Each of the `draws` (count, coefficients), plus a small smooth surface given that draw.

        A prior that can remove an effect is too sure that a weak one is absent. This gives the
        intervals, but not the estimate, room for what the data could not have told from nothing.
        """
        root = self.components.posterior(np.full(self.components.count, _ROOM)).root
        pulled = self.likelihood.score @ root - draws @ (self.likelihood.gram @ root)
        return draws + (pulled + rng.standard_normal(pulled.shape)) @ root.T


@dataclass(frozen=True, eq=False)
class Expansion:
    likelihood: Likelihood
    quadratic: Quadratic
    smooth: dict[str, SmoothFit]

    def widened(self, draws: Array, rng: np.random.Generator) -> Array:
        """Draws of all the tables, with each exposure's `SmoothFit.widened`."""
        spans = self.quadratic.spans
        return np.hstack([fit.widened(draws[:, spans[k]], rng) for k, fit in self.smooth.items()])


class _Smoother:
    """Tunes each exposure's smooth prior in turn, starting from its last one."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.roots = {name: smooth_components(table) for name, table in likelihood.tables.items()}
        self.priors = {name: roots[0][:, :0] for name, roots in self.roots.items()}
        self.sizes: dict[str, Array] = {}

    def _tune(self, quadratic: Quadratic, name: str) -> SmoothFit:
        marginal = Marginal.of(quadratic, name, self.priors)
        components = Components(marginal, self.roots[name])
        posterior, span = components.tuned(self.sizes.get(name)), quadratic.spans[name]
        self.sizes[name] = posterior.sizes
        if len(self.roots) > 1:
            self.priors[name] = informed(posterior.prior, quadratic.gram[span, span])
        return SmoothFit(marginal, components, posterior)

    def __call__(self, quadratic: Quadratic) -> tuple[Solution, dict[str, SmoothFit]]:
        # In a first pass, an exposure takes credit for those that have not had their turn.
        for _ in range(1 if self.sizes or len(self.roots) == 1 else 2):
            fits = {name: self._tune(quadratic, name) for name in self.roots}
        last = list(fits.values())[-1]
        together = last.likelihood.completed(last.posterior.mean[:, None])[:, 0]
        return Solution(together, sum(fit.posterior.df.sum() for fit in fits.values())), fits


def expansion_of(data: Dataset, kinds_to_choose: tuple[str, ...] = ()) -> Expansion:
    """The covariates of the `kinds_to_choose` get their df chosen first."""

    def expand() -> Expansion:
        likelihood = Likelihood(with_chosen_df(data, kinds_to_choose))
        start = likelihood.expand(likelihood.at(np.zeros(likelihood.size)))
        return Expansion(likelihood, *settle(likelihood, start, _Smoother(likelihood), 0.5))

    return shared(("expansion", data, kinds_to_choose), expand)


def impose(expansion: Expansion) -> None:
    """In the present ledger, `expansion_of` its data gives this one, and chooses no df again."""
    for kinds in ((), ("trend",), ("smooth",), DF_SETTINGS):
        shared(("expansion", expansion.likelihood.data, kinds), lambda: expansion)

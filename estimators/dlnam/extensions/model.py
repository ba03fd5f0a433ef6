"""The definitions of the hierarchical and the multitask DLNAM: how their parts differ."""

import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from dgps.families import Array
from estimators.dlnam.model import Model
from estimators.dlnam.network import Mixture, parameter
from estimators.dlnam.parts import Parts
from estimators.dlnam.problem import Layout
from estimators.dlnam.settings import DLNAMSettings, HierarchicalSettings

_FIRST_VARIANCE = 1e-5


class Multitask(Model):
    """Outcome o has f(x, lag) = sum over s of mixing[o, s] * subnetwork_s(x, lag).

    So each shared network's `mixing` is (outcomes, B, S). All outcomes start alike.
    """

    def __init__(self, parts: Parts, settings: DLNAMSettings, rng: np.random.Generator) -> None:
        super().__init__(parts, settings, rng)
        levels = [np.full(settings.members, problem.intercept) for problem in self.problems]
        self.intercept = parameter(np.array(levels))
        for net in self.networks.values():
            net.mixing = nn.Parameter(net.mixing.detach().repeat(len(levels), 1, 1))

    def summands(self, part: int, name: str) -> list[Mixture]:
        net = self.networks[name]
        return [net.sharing(mixing=net.mixing[part])]

    def level(self, part: int) -> Tensor:
        return self.intercept[part]


def _deviation(layout: Layout, settings: HierarchicalSettings) -> Layout:
    sharpness = settings.deviation_exposure_log_weight, settings.deviation_lag_log_weight
    log_weights = sharpness if layout.is_surface else layout.log_weights
    return replace(layout, width=settings.deviation_width, log_weights=log_weights)


class Hierarchical(Model):
    """Group c has f(x, lag) + sum over s of mixing[c, s] * subnetwork_cs(x, lag).

    Its mixing weights are N(0, variances[term]), and its intercept is N(alpha,
    intercept_variance). A mixing weight's variance means something only at a fixed scale of its
    subnetwork. So each other weight has a prior too, about its starting value, with the variance
    that it was drawn with.
    """

    def __init__(
        self, parts: Parts, settings: HierarchicalSettings, rng: np.random.Generator
    ) -> None:
        super().__init__(parts, settings, rng)
        self.intercept = parameter(np.zeros(settings.members))
        self.adjusted = list(range(len(self.problems)))
        layouts = {name: _deviation(x.layout, settings) for name, x in parts.networks.items()}
        self.deviations = [
            {name: Mixture(layout, settings, rng) for name, layout in layouts.items()}
            for _ in self.problems
        ]
        nets = [net for by_term in self.deviations for net in by_term.values()]
        self._deviations = nn.ModuleList(nets)
        for net in nets:
            net.mixing.data.zero_()
            for key in net.starting_variances():
                net.register_buffer(f"starting_{key}", getattr(net, key).detach().clone(), False)
        at_one = settings.model_copy(update={"mixing_start": 1.0})
        self.drawn = {name: Mixture(layout, at_one, rng) for name, layout in layouts.items()}
        """Deviations at mixing weights of 1 that are not trained: draws from the prior."""
        self.variances = dict.fromkeys(parts.networks, _FIRST_VARIANCE)
        self.intercept_variance = 1.0
        self._levels = np.array([problem.intercept for problem in self.problems])
        self._shares = np.array([problem.information for problem in self.problems])
        self._shares /= self._shares.sum()

    def summands(self, part: int, name: str) -> list[Mixture]:
        return [self.networks[name], self.deviations[part][name]]

    def level(self, part: int) -> Tensor:
        return self.intercept + self._levels[part]

    def priors(self) -> Iterator[tuple[Tensor, Tensor | float, Tensor | float]]:
        for deviations in self.deviations:
            for name, net in deviations.items():
                for key, variance in net.starting_variances().items():
                    yield getattr(net, key), getattr(net, f"starting_{key}"), variance
                yield net.mixing, 0.0, self.variances[name]

    def copy_of_parameters(self) -> Self:
        other = super().copy_of_parameters()
        other.variances = self.variances
        return other

    def intercepts(self) -> Array:
        """Each group's intercept against their mean, (groups, B)."""
        intercepts = self._levels[:, None] + [fit.coefficients[:, 0] for fit in self.covariates]
        return intercepts - intercepts.mean(axis=0)

    def pool_intercepts(self) -> None:
        """Give each group's intercept its prior. Strata have no intercept to pool."""
        for k, (fit, deviation) in enumerate(zip(self.covariates, self.intercepts(), strict=True)):
            if not self.problems[k].adjustment.has_strata:
                fit.penalty[0] = 1 / (self.weights[k] * self.intercept_variance)
                fit.intercept_mean = fit.coefficients[:, 0] - deviation

    def level_shifts(self, shifts: list[Any]) -> list[Any]:
        """Only the level of all groups together is left to the trained intercept."""
        shares = self._shares.tolist()
        return [sum(map(operator.mul, shares, shifts))] * len(shifts)

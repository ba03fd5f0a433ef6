"""Effects and intervals of a trained hierarchical or multitask DLNAM."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.base import Effects, Estimate, Fitted
from estimators.dlnam.cpu.networks import evaluate
from estimators.dlnam.extensions.layers import DeviationLayers
from estimators.dlnam.extensions.posterior import Posterior
from estimators.dlnam.intervals import (
    ensemble_estimate,
    mean_variances,
    mixture_draws,
    whitened,
)
from estimators.dlnam.model import Mixture


class _Part(Fitted):
    """The group or outcome number `part`; or with None, the shared networks alone."""

    def __init__(self, posterior: Posterior, part: int | None) -> None:
        self.posterior, self.layers, self.part = posterior, posterior.layers, part
        self.model = self.layers.model
        self.unit = self.model.problems[part or 0].unit
        self._roots: dict[tuple[str, bytes, float], list[np.ndarray]] = {}

    @abstractmethod
    def _members(self, name: str, values: Array, reference: float) -> Array:
        """Each member's effect, (members, values, lags)."""

    def _of_network(self, net: Mixture, name: str, values: Array, reference: float) -> Array:
        term = self.model.parts.networks[name]
        found = evaluate(net, term.scale(np.r_[values, reference]), term.lags)
        return (found[:-1] - found[-1]).transpose(2, 0, 1)

    def _whitened(self, name: str, values: Array, reference: float) -> list[np.ndarray]:
        return [
            whitened(slopes, self.posterior.covariance(self.part, name, member))
            for member, slopes in enumerate(self.layers.slopes(self.part, name, values, reference))
        ]

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        members = self._members(exposure, grid, reference)
        cumulative, surface = mean_variances(self._whitened(exposure, grid, reference))
        return Effects(
            ensemble_estimate(self.unit, members.sum(axis=2), cumulative),
            ensemble_estimate(self.unit, members, surface),
        )

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array:
        return self.unit * self._members(exposure, values, reference).mean(axis=0)

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        if (key := (exposure, values.tobytes(), reference)) not in self._roots:
            self._roots = {key: self._whitened(exposure, values, reference)}
        members = self._members(exposure, values, reference)
        return self.unit * mixture_draws(members, self._roots[key], count, rng)


class FittedOutcome(_Part):
    part: int

    def _members(self, name: str, values: Array, reference: float) -> Array:
        (net,) = self.model.summands(self.part, name)
        return self._of_network(net, name, values, reference)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        solver, slopes = self.model.linear[self.part], None
        if name in solver.adjustment.random:
            return None
        columns = solver.adjustment.contrasts(name, values, reference)
        members = (columns @ solver.coefficients.T).T
        if name in self.layers.shared:
            slopes = np.array(self.layers.slopes(self.part, name, values, reference))[:, :, 0]
            members = members + self._members(name, values, reference)[:, :, 0]
        within = self.posterior.covariate_variances(self.part, name, columns, slopes)
        return ensemble_estimate(self.unit, members, within)


class FittedGroup(_Part):
    """Its effect is the posterior mean, with the mixing weights integrated out.

    The maximum over a mixing weight and its subnetwork, which training finds, shrinks their
    product too far, and often to nothing.
    """

    layers: DeviationLayers

    def _members(self, name: str, values: Array, reference: float) -> Array:
        found = self._of_network(self.model.shared[name], name, values, reference)
        scaled = self.model.parts.networks[name].scale(np.r_[values, reference])
        for member, normal in enumerate(self.posterior.normals):
            own = None if self.part is None else normal.means[self.part]
            found[member] += self.layers.surface(name, member, normal.step, own, scaled)
        return found


class FittedHierarchical(FittedGroup):
    """The overall effect is the shared surface, about which the groups vary."""

    def __init__(self, posterior: Posterior, record: Mapping[str, Any]) -> None:
        super().__init__(posterior, None)
        self.record = record
        self.places = {part.name: k for k, part in enumerate(self.model.parts.each)}

    def of_group(self, name: str) -> Fitted | None:
        return FittedGroup(self.posterior, self.places[name]) if name in self.places else None

    def diagnostics(self) -> Mapping[str, Any]:
        return self.record

"""Effects and intervals of a trained ensemble.

An interval's variance is the mean of the members' Laplace variances, plus that between members.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.dlnam.convergence import Convergence
from estimators.dlnam.cpu.networks import evaluate
from estimators.dlnam.intervals import (
    against_reference,
    ensemble_estimate,
    mean_variances,
    mixture_draws,
)
from estimators.dlnam.laplace import Laplace
from estimators.dlnam.lastlayer import LinearTerm
from estimators.dlnam.layers import Layers
from estimators.dlnam.linearised import LinearisedSurface
from estimators.dlnam.settings import KERNEL_NODES
from estimators.dlnam.trained import Trained
from estimators.interface.base import Effects, Estimate, Fitted
from estimators.interface.soundness import NotConverged


class FittedPart(Fitted):
    """The model of one `part`; or with None, of the shared networks alone.

    `laplace` gives the approximation that serves an exposure or a covariate, by its name.
    """

    def __init__(
        self, trained: Trained, part: int | None, laplace: Callable[[str], Laplace]
    ) -> None:
        self.trained, self.model, self.part, self.laplace = trained, trained.model, part, laplace
        self.problem = self.model.problems[part or 0]
        self._latest: dict[tuple[str, bytes, float], tuple[Array, list[np.ndarray]]] = {}

    def member_effects(self, name: str, values: Array, reference: float) -> Array:
        """Each member's effect, in the problem's unit: (members, values, lags)."""
        term, net = self.model.parts.networks[name], self.model.summands(self.part or 0, name)[0]
        return against_reference(
            lambda x: evaluate(net, term.scale(x), term.lags).transpose(2, 0, 1), values, reference
        )

    def wider_laplace(self, name: str, values: Array, reference: float) -> Laplace | None:
        """Any approximation that replaces the last layer's in the main interval and the draws."""
        return None

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        asked, unit = (exposure, grid, reference), self.problem.unit
        members = self.member_effects(*asked)
        within = mean_variances(self.laplace(exposure).whitened(self.part, *asked))
        laplace = self.wider_laplace(*asked)
        wider = mean_variances(laplace.whitened(self.part, *asked)) if laplace else (None, None)
        return Effects(
            ensemble_estimate(unit, members.sum(axis=2), within[0], wider[0]),
            ensemble_estimate(unit, members, within[1], wider[1]),
        )

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array:
        return self.problem.unit * self.member_effects(exposure, values, reference).mean(axis=0)

    def _posterior(
        self, name: str, values: Array, reference: float
    ) -> tuple[Array, list[np.ndarray]]:
        """Each member's effect and its `whitened` J. Draws are asked for in many batches."""
        if (key := (name, values.tobytes(), reference)) not in self._latest:
            laplace = self.wider_laplace(name, values, reference) or self.laplace(name)
            roots = laplace.whitened(self.part, name, values, reference)
            self._latest = {key: (self.member_effects(name, values, reference), roots)}
        return self._latest[key]

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        members, roots = self._posterior(exposure, values, reference)
        return self.problem.unit * mixture_draws(members, roots, count, rng)

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        members, roots = self._posterior(exposure, values, reference)
        summed = [root.sum(axis=1) for root in roots]
        return self.problem.unit * mixture_draws(members.sum(axis=2), summed, count, rng)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        if self.part is None or not self.problem.adjustment.has_fixed_effect(name):
            return None
        laplace, slopes = self.laplace(name), None
        contrasts = self.problem.adjustment.contrasts(name, values, reference)
        members = (contrasts @ self.model.covariates[self.part].coefficients.T).T
        if name in self.model.networks:
            slopes = laplace.layers.slopes(self.part, name, values, reference)
            members = members + self.member_effects(name, values, reference)[:, :, 0]
        within = laplace.covariate_variances(self.part, name, contrasts, slopes)
        return ensemble_estimate(self.problem.unit, members, within)

    def linear_predictor(self) -> Array | None:
        return None if self.part is None else self.trained.linear_predictor(self.part)


class FittedDLNAM(FittedPart):
    """Plain DLNAM. Making it warns if training has not converged."""

    def __init__(self, trained: Trained) -> None:
        super().__init__(trained, 0, self._last_layer_laplace)
        self.settings, self.dispersions = self.model.settings, trained.dispersions()
        self._laplace: dict[tuple[str, ...], Laplace] = {}
        self._surfaces: dict[tuple[str, float, float], LinearisedSurface] = {}
        self._linearised: dict[tuple[LinearTerm, ...], Laplace] = {}
        self.convergence = Convergence.of(trained, 0)
        for message in self.convergence.warnings():
            warnings.warn(message, NotConverged, stacklevel=1)

    def _last_layer_laplace(self, name: str) -> Laplace:
        """The approximation over all last layers, or with laplace = "target" the exposure's."""
        alone = self.settings.laplace == "target" and name not in self.problem.adjustment.covariates
        names = (name,) if alone else tuple(self.model.networks)
        if names not in self._laplace:
            layers = Layers(self.trained, {k: self.trained.last_layers[k] for k in names})
            self._laplace[names] = Laplace(layers, self.dispersions)
        return self._laplace[names]

    def _linearised_surface(self, name: str, values: Array, precision: float) -> LinearisedSurface:
        """An exposure's linearised surface, on nodes that cover the data and these values."""
        scaled = (term := self.problem.networks[name]).scale(values)
        span = np.array([scaled.min(initial=0.0), scaled.max(initial=1.0)])
        if (key := (name, span[0], span[1])) not in self._surfaces:
            nodes = self.trained.record["nodes"].get(name, self.trained.nodes[name])
            information = self.trained.total_weights().max() / precision
            self._surfaces[key] = LinearisedSurface(
                self.model.networks[name], term, max(KERNEL_NODES, nodes), span, information
            )
        return self._surfaces[key]

    def wider_laplace(self, name: str, values: Array, reference: float) -> Laplace | None:
        """The linearised approximation, over all the parameters of each surface."""
        if not self.settings.linearised:
            return None
        last_layer = self.laplace(name)
        precision = self.settings.linearised_precision * last_layer.precision
        terms = dict(last_layer.layers.shared)
        for other in (k for k in terms if self.problem.networks[k].layout.is_surface):
            asked = np.r_[values, reference] if other == name else np.empty(0)
            terms[other] = self._linearised_surface(other, asked, precision)
        if (key := tuple(terms.values())) not in self._linearised:
            layers = Layers(self.trained, terms)
            self._linearised = {key: Laplace(layers, self.dispersions, precision)}
        return self._linearised[key]

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        """Its `parts` are the subnetworks' shares of the first member's curve."""
        effects = super().effects(exposure, grid, reference)
        layer = self.trained.last_layers[exposure]
        slopes = layer.slopes(grid, reference)[0].sum(axis=1)
        units = self.problem.unit * slopes * layer.coefficients[0]
        shares = units.reshape(len(grid), self.settings.subnetworks, -1).sum(axis=2)
        parts = {f"subnetwork {i}": share for i, share in enumerate(shares.T, start=1)}
        return replace(effects, parts=parts)

    def diagnostics(self) -> Mapping[str, Any]:
        precisions = [laplace.precision for laplace in self._laplace.values()]
        unit, cluster_sd = self.problem.unit, self.model.covariates[0].cluster_sd
        return {
            **self.trained.record,
            "dispersion": float(self.dispersions[0]) * unit**2,
            "prior_precision": precisions[0] if len(precisions) == 1 else precisions,
            "converged": not self.convergence.warnings(),
            "unfitted": self.convergence.distances,
            **{f"sd of {name}": unit * sd for name, sd in cluster_sd.items()},
            **self.problem.adjustment.diagnostics(),
        }

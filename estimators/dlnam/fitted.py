"""Effects and intervals of a trained ensemble."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.base import Effects, Estimate, Fitted
from estimators.dlnam.convergence import Convergence
from estimators.dlnam.cpu.networks import evaluate
from estimators.dlnam.intervals import against_reference, ensemble_estimate, mixture_draws
from estimators.dlnam.laplace import Laplace, mackay_precision
from estimators.dlnam.lastlayer import LinearTerm, NetworkLayer
from estimators.dlnam.linearised import LinearisedSurface
from estimators.dlnam.model import Ensemble
from estimators.dlnam.nodes import ample_nodes, own_nodes
from estimators.dlnam.predictor import network_predictors
from estimators.dlnam.problem import Problem
from estimators.dlnam.settings import KERNEL_NODES, DLNAMSettings


class FittedDLNAM(Fitted):
    """A trained ensemble, with its effects, intervals and draws.

    The interval's variance is the mean Laplace variance plus the variance between members.
    """

    def __init__(
        self,
        model: Ensemble,
        problem: Problem,
        settings: DLNAMSettings,
        nodes: Mapping[str, int],
        record: Mapping[str, Any],
    ) -> None:
        self.model, self.problem, self.settings, self.record = model, problem, settings, record
        self.adjustment = model.linear.adjustment
        # Single hidden units are sharper than their mixture, so the intervals take more nodes.
        self.nodes = {
            name: max(nodes.get(name, 0), ample_nodes(term))
            if (times := own_nodes(term)) is None
            else len(times)
            for name, term in problem.networks.items()
        }
        self._laplace: dict[tuple[str, ...], Laplace] = {}
        self._surfaces: dict[tuple[str, float, float], LinearisedSurface] = {}
        self._linearised: dict[tuple[LinearTerm, ...], Laplace] = {}
        self._posterior: dict[tuple[str, bytes, float], tuple[Array, list[np.ndarray]]] = {}
        rest = network_predictors(model, problem, self.nodes).T
        means = problem.family.mean(rest + model.linear.values)
        self.dispersion = model.linear.dispersion(rest)
        self.weights = problem.family.weights(means.T) / self.dispersion
        self.convergence = Convergence.of(problem, model.linear, means.mean(axis=0))

    @cached_property
    def terms(self) -> dict[str, NetworkLayer]:
        return {
            name: NetworkLayer(net, self.problem.networks[name], self.nodes[name])
            for name, net in self.model.networks.items()
        }

    def _approximate(
        self, terms: Mapping[str, LinearTerm], rule: Callable[[list[Array]], float]
    ) -> Laplace:
        return Laplace(terms, self.model.linear, self.weights, self.dispersion, rule)

    def laplace(self, name: str) -> Laplace:
        """The approximation that serves the effects of the exposure or covariate `name`."""
        alone = self.settings.laplace == "target" and name not in self.adjustment.covariates
        names = (name,) if alone else tuple(self.terms)
        if names not in self._laplace:
            terms = {k: self.terms[k] for k in names}
            norm = sum(float(np.sum(term.coefficients**2)) for term in terms.values())
            rule = partial(mackay_precision, squared_norm=norm)
            self._laplace[names] = self._approximate(terms, rule)
        return self._laplace[names]

    def _surface(self, name: str, scaled: Array, precision: float) -> LinearisedSurface:
        span = np.array([scaled.min(initial=0.0), scaled.max(initial=1.0)])
        if (key := (name, span[0], span[1])) not in self._surfaces:
            count = max(KERNEL_NODES, self.record["nodes"].get(name, self.nodes[name]))
            information = self.weights.sum(axis=0).max() / precision
            self._surfaces[key] = LinearisedSurface(
                self.model.networks[name], self.problem.networks[name], count, span, information
            )
        return self._surfaces[key]

    def _widened(
        self, name: str, grid: Array, reference: float
    ) -> tuple[Laplace, list[np.ndarray]]:
        """The approximation over all of each surface's parameters, and each member's J in it."""
        last_layer, networks = self.laplace(name), self.problem.networks
        precision = self.settings.linearised_precision * last_layer.precision
        scaled = networks[name].scale(np.r_[grid, reference])
        terms: dict[str, LinearTerm] = {k: self.terms[k] for k in last_layer.names}
        for other in terms.keys() - {name}:
            if networks[other].layout.is_surface:
                terms[other] = self._surface(other, np.empty(0), precision)
        terms[name] = surface = self._surface(name, scaled, precision)
        if (key := tuple(terms.values())) not in self._linearised:
            self._linearised = {key: self._approximate(terms, lambda _: precision)}
        return self._linearised[key], surface.contrasts(scaled)

    def linearised_variances(self, name: str, grid: Array, reference: float) -> tuple[Array, Array]:
        laplace, slopes = self._widened(name, grid, reference)
        return laplace.variances(name, slopes)

    def _contrasts(self, name: str, grid: Array, reference: float) -> tuple[np.ndarray, Array]:
        """A network's J (members, values, lags, p), and its effect (members, values, lags)."""
        term = self.terms[name]
        contrasts = against_reference(term.design, grid, reference)
        coefficients = term.coefficients.astype(contrasts.dtype)
        return contrasts, np.einsum("bvlp,bp->bvl", contrasts, coefficients).astype(np.float64)

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        contrasts, members = self._contrasts(exposure, grid, reference)
        within = self.laplace(exposure).variances(exposure, list(contrasts))
        full: tuple[Array | None, ...] = (None, None)
        if self.settings.linearised:
            full = self.linearised_variances(exposure, grid, reference)
        first = self.problem.unit * contrasts[0].sum(axis=1) * self.terms[exposure].coefficients[0]
        shares = first.reshape(len(grid), self.settings.subnetworks, -1).sum(axis=2)
        return Effects(
            ensemble_estimate(self.problem.unit, members.sum(axis=2), within[0], full[0]),
            ensemble_estimate(self.problem.unit, members, within[1], full[1]),
            {f"subnetwork {i}": share for i, share in enumerate(shares.T, start=1)},
        )

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array:
        scaled = self.problem.networks[exposure].scale(np.r_[values, reference])
        members = evaluate(
            self.model.networks[exposure], scaled, self.problem.networks[exposure].lags
        )
        surface = members.mean(axis=-1, dtype=np.float64)
        return self.problem.unit * (surface[:-1] - surface[-1])

    def _roots(
        self, exposure: str, values: Array, reference: float
    ) -> tuple[Array, list[np.ndarray]]:
        """Each member's surface, and its `whitened` J."""
        key = (exposure, values.tobytes(), reference)
        if key not in self._posterior:
            contrasts, members = self._contrasts(exposure, values, reference)
            laplace, slopes = self.laplace(exposure), list(contrasts)
            if self.settings.linearised:
                laplace, slopes = self._widened(exposure, values, reference)
            self._posterior = {key: (members, list(laplace.whitened(exposure, slopes)))}
        return self._posterior[key]

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        members, roots = self._roots(exposure, values, reference)
        return self.problem.unit * mixture_draws(members, roots, count, rng)

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        members, roots = self._roots(exposure, values, reference)
        summed = [root.sum(axis=1) for root in roots]
        return self.problem.unit * mixture_draws(members.sum(axis=2), summed, count, rng)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        if name in self.adjustment.random:
            return None
        columns, slopes = self.adjustment.contrasts(name, values, reference), None
        members = (columns @ self.model.linear.coefficients.T).T
        if name in self.terms:
            contrasts, curves = self._contrasts(name, values, reference)
            slopes, members = contrasts[:, :, 0], members + curves[:, :, 0]
        within = self.laplace(name).covariate_variances(name, columns, slopes)
        return ensemble_estimate(self.problem.unit, members, within)

    def diagnostics(self) -> dict[str, Any]:
        precisions = [laplace.precision for laplace in self._laplace.values()]
        unit, spreads = self.problem.unit, self.model.linear.cluster_sd
        return {
            **self.record,
            "dispersion": self.dispersion * unit**2,
            "prior_precision": precisions[0] if len(precisions) == 1 else precisions,
            "converged": not self.convergence.warnings(),
            "unfitted": self.convergence.distances,
            **self.adjustment.spline_df(),
            **{f"sd of {name}": unit * spread for name, spread in spreads.items()},
            **self.adjustment.diagnostics(),
        }

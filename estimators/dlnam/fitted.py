"""Effects and intervals of a trained ensemble."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from dgps import Family
from dgps.families import Array
from estimators.base import Effects, Estimate, Fitted
from estimators.dlnam.estimator import DLNAM, KERNEL_NODES
from estimators.dlnam.laplace import Laplace, mackay_precision
from estimators.dlnam.lastlayer import LinearTerm, LookupLayer, NetworkLayer
from estimators.dlnam.linearised import LinearisedSurface
from estimators.dlnam.model import Ensemble
from estimators.dlnam.nodes import ample_nodes, own_nodes
from estimators.dlnam.predictor import predictors
from estimators.dlnam.problem import Problem


class FittedDLNAM(Fitted):
    """The interval's variance is the mean Laplace variance plus the variance between members."""

    def __init__(
        self,
        model: Ensemble,
        problem: Problem,
        settings: DLNAM,
        nodes: Mapping[str, int],
        record: Mapping[str, Any],
    ) -> None:
        self.model, self.problem, self.settings, self.record = model, problem, settings, record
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
        family = problem.family
        means = family.mean(predictors(model, problem, self.nodes))
        self.dispersion = 1.0
        if family in (Family.QUASIPOISSON, Family.GAUSSIAN):
            pearson = family.pearson(problem.outcome[:, None], means) / settings.members
            self.dispersion = max(pearson / (problem.n - 1), 1.0 if family.counts else 1e-12)
        self.weights = family.variance(means) / self.dispersion

    @cached_property
    def terms(self) -> dict[str, NetworkLayer | LookupLayer]:
        """Cluster effects are left out: the intervals condition on them."""
        terms: dict[str, NetworkLayer | LookupLayer] = {
            name: NetworkLayer(net, self.problem.networks[name], self.nodes[name])
            for name, net in self.model.networks.items()
        }
        for name, lookup in self.problem.lookups.items():
            if lookup.covariate.kind != "cluster":
                terms[name] = LookupLayer(self.model.lookups[name], lookup)
        return terms

    def laplace(self, name: str) -> Laplace:
        names = tuple(self.terms) if self.settings.laplace == "joint" else (name,)
        if names not in self._laplace:
            terms = {k: self.terms[k] for k in names}
            norm = sum(float(np.sum(term.coefficients**2)) for term in terms.values())
            rule = partial(mackay_precision, squared_norm=norm)
            self._laplace[names] = Laplace(terms, self.weights, rule)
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

    def linearised_variances(self, name: str, grid: Array, reference: float) -> tuple[Array, Array]:
        """The last-layer approximation, with each surface in it widened to all its parameters."""
        last_layer, networks = self.laplace(name), self.problem.networks
        precision = self.settings.linearised_precision * last_layer.precision
        scaled = networks[name].scale(np.r_[grid, reference])
        terms: dict[str, LinearTerm] = {k: self.terms[k] for k in last_layer.names}
        for other in terms.keys() & networks.keys() - {name}:
            if networks[other].layout.is_surface:
                terms[other] = self._surface(other, np.empty(0), precision)
        terms[name] = surface = self._surface(name, scaled, precision)
        if (key := tuple(terms.values())) not in self._linearised:
            self._linearised = {key: Laplace(terms, self.weights, lambda _: precision)}
        return self._linearised[key].variances(name, surface.contrasts(scaled))

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        term, unit = self.terms[exposure], self.problem.unit
        values, where = np.unique(np.r_[grid, reference], return_inverse=True)
        design = term.design(values)
        contrasts = design[:, where[:-1]]
        contrasts -= design[:, where[-1:]]
        coefficients = term.coefficients.astype(contrasts.dtype)
        members = unit * np.einsum("bvlp,bp->bvl", contrasts, coefficients).astype(np.float64)

        last_layer, full = self.laplace(exposure).variances(exposure, list(contrasts)), None
        network = self.problem.networks.get(exposure)
        if self.settings.linearised and network and network.layout.is_surface:
            full = self.linearised_variances(exposure, grid, reference)
        estimates = []
        for target, curves in enumerate((members.sum(axis=2), members)):
            within, between = unit**2 * last_layer[target], curves.var(axis=0)
            others = {"laplace": np.sqrt(within)}
            if full:
                others["linearised"] = np.sqrt(unit**2 * full[target] + between)
            estimates.append(Estimate.normal(curves.mean(0), np.sqrt(within + between), **others))

        parts = {}
        if network:
            first = unit * contrasts[0].sum(axis=1) * term.coefficients[0]
            shares = first.reshape(len(grid), self.settings.subnetworks, -1).sum(axis=2)
            parts = {f"subnetwork {i}": share for i, share in enumerate(shares.T, start=1)}
        return Effects(estimates[0], estimates[1], parts)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        return self.effects(name, values, reference).cumulative if name in self.terms else None

    def diagnostics(self) -> dict[str, Any]:
        precisions = [laplace.precision for laplace in self._laplace.values()]
        return {
            **self.record,
            "dispersion": self.dispersion * self.problem.unit**2,
            "prior_precision": precisions[0] if len(precisions) == 1 else precisions,
        }

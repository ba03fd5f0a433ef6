"""A joint model as a linear function of coefficients: shared ones, and each part's own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from scipy import linalg

from dgps.families import Array
from estimators.adjustment.design import spans
from estimators.dlnam.extensions.model import Hierarchical, Joint, Multitask
from estimators.dlnam.intervals import against_reference
from estimators.dlnam.lastlayer import LinearTerm, NetworkLayer
from estimators.dlnam.linearised import LinearisedSurface
from estimators.dlnam.nodes import Interpolation, ample_nodes
from estimators.dlnam.predictor import interpolated
from estimators.dlnam.settings import KERNEL_NODES

_ROWS = 8192
_DATA = np.array([0.0, 1.0])
_AMPLE_VARIANCE = 1e-3
"""A deviation's prior keeps the directions that would matter at this pooling variance."""


class Layers(ABC):
    """The `shared` terms' coefficients, and each part's own.

    A part has coefficients for each term, in the terms' order, and then perhaps one for its
    intercept. They are Gaussian about zero. `rests` holds each part's predictor without its
    covariates' columns, and `own_parts` what its own networks give of that; both (members, rows).
    """

    def __init__(self, model: Joint, shared: Mapping[str, LinearTerm]) -> None:
        self.model, self.shared = model, shared
        self.rests, self.own_parts = zip(
            *map(self._predictors, range(len(model.problems))), strict=True
        )
        self.bases = [
            {name: layer.basis(member, model.parts.information) for name, layer in shared.items()}
            for member in range(model.settings.members)
        ]

    @torch.no_grad()
    def _predictors(self, part: int) -> tuple[Array, Array]:
        problem = self.model.problems[part]
        total = problem.offset + self.model.level(part).numpy()[:, None]
        own = np.zeros_like(total)
        for name, term in problem.networks.items():
            scheme, rows = (
                Interpolation.best(term.scaled.series, ample_nodes(term)),
                np.arange(problem.n),
            )
            each = [
                interpolated(net, term, scheme, rows).T for net in self.model.summands(part, name)
            ]
            total += np.sum(each, axis=0)
            own += each[-1]
        return total, own

    @abstractmethod
    def own_span(self, name: str) -> slice:
        """Where a term's coefficients are among a part's."""

    @abstractmethod
    def own_variances(self) -> Array:
        """The prior variance of each of a part's coefficients."""

    @abstractmethod
    def _columns(self, part: int, member: int, rows: np.ndarray) -> np.ndarray:
        """`columns` on some `rows`, which are places among all the parts' rows."""

    def columns(self, part: int, member: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Columns that span a part's linearised predictor, some rows at a time.

        They are by the shared terms' `bases`, and then by the part's own coefficients.
        """
        rows = self.model.parts.each[part].rows
        for start in range(0, len(rows), _ROWS):
            yield (some := slice(start, start + _ROWS)), self._columns(part, member, rows[some])

    def expansion(self, part: int, member: int) -> Array:
        """From `columns` to the predictor's derivatives by all the shared and own coefficients."""
        shared = (basis.T for basis in self.bases[member].values())
        return np.asarray(linalg.block_diag(*shared, np.eye(len(self.own_variances()))))

    def shared_span(self, name: str, member: int) -> slice:
        """Where a term's coefficients are among the shared ones."""
        return spans({key: basis.T for key, basis in self.bases[member].items()}, 0)[name]

    def present(self, part: int, member: int) -> Array:
        """What a part's own coefficients stand in for in each row's predictor."""
        return self.own_parts[part][member]

    @abstractmethod
    def slopes(
        self, part: int | None, name: str, values: Array, reference: float
    ) -> Sequence[np.ndarray]:
        """Each member's J (values, lags, p): by a term's shared coefficients, then a part's."""


class MixingLayers(Layers):
    """An outcome's own coefficients are its mixing weights, with a standard normal prior.

    The shared ones are the subnetworks' last layers.
    """

    shared: Mapping[str, NetworkLayer]

    def __init__(self, model: Multitask) -> None:
        shared, self.scales, self.mixing = {}, {}, {}
        for name, net in model.shared.items():
            scale = net.mixing.detach().abs().amax(0).clamp(min=1e-6)
            term = model.parts.networks[name]
            shared[name] = NetworkLayer(net.sharing(mixing=scale), term, ample_nodes(term))
            self.scales[name], self.mixing[name] = scale.numpy(), net.mixing.detach().numpy()
        super().__init__(model, shared)
        self.subnetworks = model.settings.subnetworks
        self._rows: dict[tuple[int, bytes], np.ndarray] = {}
        self._latest: dict[tuple[str, bytes, float], np.ndarray] = {}

    def own_span(self, name: str) -> slice:
        start = list(self.shared).index(name) * self.subnetworks
        return slice(start, start + self.subnetworks)

    def own_variances(self) -> Array:
        return np.ones(len(self.shared) * self.subnetworks)

    def _maps(self, part: int, name: str, member: int) -> tuple[Array, Array]:
        """From the shared layer's columns to this outcome's: factors (p,), and a matrix (p, S)."""
        scale = self.scales[name][member]
        weights = self.shared[name].coefficients[member].reshape(self.subnetworks, -1)
        factors = np.repeat(self.mixing[name][part, member] / scale, weights.shape[1])
        return factors, linalg.block_diag(*(weights / scale[:, None])).T

    def _columns(self, part: int, member: int, rows: np.ndarray) -> np.ndarray:
        """They are the same for every outcome that has these rows."""
        if (key := (member, rows.tobytes())) not in self._rows:
            shared, own = [], []
            for name, layer in self.shared.items():
                both = np.c_[self.bases[member][name], self._maps(part, name, member)[1]]
                found = layer.rows(member, both, rows)
                shared.append(found[:, : -self.subnetworks])
                own.append(found[:, -self.subnetworks :])
            self._rows = {key: np.hstack(shared + own)}
        return self._rows[key]

    def expansion(self, part: int, member: int) -> Array:
        factors = [self._maps(part, name, member)[0] for name in self.shared]
        return super().expansion(part, member) * np.r_[*factors, np.ones(len(self.own_variances()))]

    def slopes(
        self, part: int | None, name: str, values: Array, reference: float
    ) -> Sequence[np.ndarray]:
        assert part is not None
        if (key := (name, values.tobytes(), reference)) not in self._latest:
            self._latest = {key: against_reference(self.shared[name].design, values, reference)}
        shared = self._latest[key]
        found = np.empty((*shared.shape[:3], shared.shape[3] + self.subnetworks), np.float32)
        for member, (columns, into) in enumerate(zip(shared, found, strict=True)):
            factors, outputs = (m.astype(np.float32) for m in self._maps(part, name, member))
            np.multiply(columns, factors, out=into[..., : len(factors)])
            into[..., len(factors) :] = columns @ outputs
        return list(found)


def _centring(rows: int) -> slice:
    """The rows of a group over which its deviation has a mean of zero."""
    return slice(None, None, 1 if rows <= _ROWS else rows // 1000)


class DeviationLayers(Layers):
    """A group's own coefficients give any deviation that its networks' prior allows.

    That prior is linearised about one draw from it, in all the parameters, and so serves every
    group. Nothing is then conditional on a group's trained networks, which have seen its data.
    The shared surfaces are linearised too. A deviation's mean over the group's rows counts as
    part of the group's intercept.
    """

    model: Hierarchical

    def __init__(self, model: Hierarchical) -> None:
        information = model.parts.information
        greatest = max(problem.information for problem in model.problems)
        shared: dict[str, NetworkLayer | LinearisedSurface] = {}
        self.priors: dict[str, LinearisedSurface] = {}
        for name, term in model.parts.networks.items():
            net, drawn = model.shared[name], model.drawn[name]
            if term.layout.is_surface:
                precision = np.clip(1e-5 * information, 2, 20)
                shared[name] = LinearisedSurface(
                    net, term, KERNEL_NODES, _DATA, information / precision
                )
            else:
                shared[name] = NetworkLayer(net, term, ample_nodes(term))
            variances = drawn.starting_variances()
            self.weight_variance = unit = variances["output_weight"]
            weight, bias = (
                (variances[key] / unit) ** 0.5 for key in ("input_weight", "input_bias")
            )
            known = greatest * unit * max(model.variances[name], _AMPLE_VARIANCE)
            self.priors[name] = LinearisedSurface(
                drawn, term, KERNEL_NODES, _DATA, known, (weight, bias)
            )
        super().__init__(model, shared)
        sizes = [max(root.shape[-1] for root in own.roots) for own in self.priors.values()]
        self.variance_index = np.repeat(np.arange(len(sizes) + 1), [*sizes, 1])
        """For each of a group's coefficients, which of the pooling variances it has."""

    def own_span(self, name: str) -> slice:
        index = list(self.priors).index(name)
        return slice(*np.searchsorted(self.variance_index, [index, index + 1]))

    def own_variances(self) -> Array:
        each = [self.weight_variance * own for own in self.model.variances.values()]
        return np.r_[each, self.model.intercept_variance][self.variance_index]

    def set_variances(self, variances: Array) -> None:
        """From the prior variance of each of a group's coefficients."""
        for name in self.priors:
            self.model.variances[name] = float(
                variances[self.own_span(name).start] / self.weight_variance
            )
        self.model.intercept_variance = float(variances[-1])

    def _widened(self, name: str, columns: np.ndarray) -> np.ndarray:
        """Members' priors differ in rank, so the smaller get columns of zeros."""
        span = self.own_span(name)
        more = span.stop - span.start - columns.shape[-1]
        return np.pad(columns, [(0, 0)] * (columns.ndim - 1) + [(0, more)])

    def _own_columns(self, member: int, rows: np.ndarray) -> np.ndarray:
        bases, each = self.bases[member], self.priors.items()
        return np.hstack([self._widened(k, x.rows(member, bases[k], rows)) for k, x in each])

    def _columns(self, part: int, member: int, rows: np.ndarray) -> np.ndarray:
        bases, every = self.bases[member], self.model.parts.each[part].rows
        shared = [x.rows(member, bases[name], rows) for name, x in self.shared.items()]
        own = self._own_columns(member, rows)
        is_all = len(rows) == len(every)
        own -= (own if is_all else self._own_columns(member, every[_centring(len(every))])).mean(0)
        return np.hstack([*shared, own, np.ones((len(rows), 1), np.float32)])

    def present(self, part: int, member: int) -> Array:
        return super().present(part, member) + self.model.intercepts()[part, member]

    def advance(self, part: int, member: int, shared: Array, own: Array) -> None:
        """Move a group's predictor to where these coefficients put it, in place of its networks."""
        rows = self.model.parts.each[part].rows
        each = [x.predictor(member, own[self.own_span(k)], rows) for k, x in self.priors.items()]
        total = np.sum(each, axis=0)
        total += own[-1] - total[_centring(len(rows))].mean()
        for name, term in self.shared.items():
            step = shared[self.shared_span(name, member)]
            if isinstance(term, LinearisedSurface):
                total += term.predictor(member, step, rows)
            else:
                total += term.rows(member, step[:, None], rows)[:, 0]
        change = total - self.present(part, member)
        self.rests[part][member] += change
        self.own_parts[part][member] += change

    def surface(
        self, name: str, member: int, shared: Array, own: Array | None, scaled: Array
    ) -> Array:
        """What these coefficients add to a shared network, against the last of `scaled`."""
        term = self.shared[name]
        assert isinstance(term, LinearisedSurface)
        found = term.surface(member, shared[self.shared_span(name, member)], scaled)
        if own is None:
            return found
        return found + self.priors[name].surface(member, own[self.own_span(name)], scaled)

    def slopes(
        self, part: int | None, name: str, values: Array, reference: float
    ) -> Sequence[np.ndarray]:
        scaled, shared = (
            self.model.parts.networks[name].scale(np.r_[values, reference]),
            self.shared[name],
        )
        assert isinstance(shared, LinearisedSurface)
        if part is None:
            return shared.contrasts(scaled)
        pairs = zip(shared.contrasts(scaled), self.priors[name].contrasts(scaled), strict=True)
        return [np.concatenate([first, self._widened(name, own)], axis=-1) for first, own in pairs]

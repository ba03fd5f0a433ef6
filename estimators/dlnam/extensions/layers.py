"""The local coefficients u of an outcome, and of a group, for the Laplace approximation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from dgps.families import Array
from estimators.dlnam.extensions.model import Hierarchical
from estimators.dlnam.laplace import MemberPosterior
from estimators.dlnam.lastlayer import NetworkLayer
from estimators.dlnam.layers import BLOCK_ROWS, Layers
from estimators.dlnam.linearised import LinearisedSurface
from estimators.dlnam.settings import KERNEL_NODES
from estimators.dlnam.trained import Trained

_UNIT_SPAN = np.array([0.0, 1.0])
"""The range of the data, in scaled values."""
_AMPLE_VARIANCE = 1e-3
"""A deviation's prior keeps the directions that would matter at this pooling variance."""


class MixingLayers(Layers):
    """An outcome's u are its mixing weights, with a standard normal prior.

    d is the subnetworks' whole last layers, since each outcome informs other directions of them.
    """

    shared: Mapping[str, NetworkLayer]

    def __init__(self, trained: Trained) -> None:
        shared, self.scales, self.mixing = {}, {}, {}
        for name, net in trained.model.networks.items():
            scale = net.mixing.detach().abs().amax(0).clamp(min=1e-6)
            term = trained.model.parts.networks[name]
            shared[name] = NetworkLayer(net.sharing(mixing=scale), term, trained.nodes[name])
            self.scales[name], self.mixing[name] = scale.numpy(), net.mixing.detach().numpy()
        super().__init__(trained, shared)
        self.subnetworks = self.model.settings.subnetworks
        self._latest: dict[tuple[int, bytes], np.ndarray] = {}

    def directions(self, name: str, member: int) -> Array:
        return np.eye(len(self.bases[member][name]))

    def local_span(self, name: str) -> slice:
        start = list(self.shared).index(name) * self.subnetworks
        return slice(start, start + self.subnetworks)

    def local_variances(self) -> Array:
        return np.ones(len(self.shared) * self.subnetworks)

    def _maps(self, part: int, name: str, member: int) -> tuple[Array, Array]:
        """From the shared layer's columns to an outcome's: factors (p,) for d, (p, S) for u."""
        scale = self.scales[name][member]
        weights = self.shared[name].coefficients[member].reshape(self.subnetworks, -1)
        factors = np.repeat(self.mixing[name][part, member] / scale, weights.shape[1])
        return factors, linalg.block_diag(*(weights / scale[:, None])).T

    def columns_on(self, part: int, member: int, rows: np.ndarray) -> np.ndarray:
        """The columns are the same for every outcome that has these rows, so they are cached."""
        if (key := (member, rows.tobytes())) not in self._latest:
            shared, local = [], []
            for name, layer in self.shared.items():
                directions = np.c_[self.bases[member][name], self._maps(part, name, member)[1]]
                columns = layer.rows(member, directions, rows)
                shared.append(columns[:, : -self.subnetworks])
                local.append(columns[:, -self.subnetworks :])
            self._latest = {key: np.hstack(shared + local)}
        return self._latest[key]

    def to_coefficients(self, part: int, member: int, values: Array) -> Array:
        blocks = [b.T * self._maps(part, k, member)[0] for k, b in self.bases[member].items()]
        return values @ linalg.block_diag(*blocks, np.eye(len(self.local_variances())))

    def slopes(
        self, part: int | None, name: str, values: Array, reference: float
    ) -> Sequence[np.ndarray]:
        assert part is not None
        slopes = []
        for member, shared in enumerate(super().slopes(part, name, values, reference)):
            factors, outputs = (m.astype(np.float32) for m in self._maps(part, name, member))
            both = np.empty((*shared.shape[:2], len(factors) + self.subnetworks), np.float32)
            np.multiply(shared, factors, out=both[..., : len(factors)])
            both[..., len(factors) :] = shared @ outputs
            slopes.append(both)
        return slopes


def _centring_rows(rows: int) -> slice:
    """The rows of a group over which its deviation has a mean of zero."""
    return slice(None, None, 1 if rows <= BLOCK_ROWS else rows // 1000)


class DeviationLayers(Layers):
    """A group's u give any deviation that its networks' prior allows, and then its intercept.

    That prior is linearised about one draw from it, in all the parameters, and so serves every
    group. Nothing is then conditional on a group's trained networks, which have seen its data.
    The shared surfaces are linearised too. A deviation's mean over the group's rows counts as
    part of the group's intercept.
    """

    model: Hierarchical
    pools_intercepts = True

    def __init__(self, trained: Trained) -> None:
        model = trained.model
        assert isinstance(model, Hierarchical)
        information = model.parts.information
        greatest = max(problem.information for problem in model.problems)
        shared: dict[str, NetworkLayer | LinearisedSurface] = {}
        self.priors: dict[str, LinearisedSurface] = {}
        for name, term in model.parts.networks.items():
            net, drawn = model.networks[name], model.drawn[name]
            if term.layout.is_surface:
                precision = np.clip(1e-5 * information, 2, 20)
                shared[name] = LinearisedSurface(
                    net, term, KERNEL_NODES, _UNIT_SPAN, information / precision
                )
            else:
                shared[name] = NetworkLayer(net, term, trained.nodes[name])
            variances = drawn.starting_variances()
            self.weight_variance = unit = variances["output_weight"]
            scales = (
                (variances["input_weight"] / unit) ** 0.5,
                (variances["input_bias"] / unit) ** 0.5,
            )
            known = greatest * unit * max(model.variances[name], _AMPLE_VARIANCE)
            prior = LinearisedSurface(drawn, term, KERNEL_NODES, _UNIT_SPAN, known, scales)
            self.priors[name] = prior
        super().__init__(trained, shared)
        ranks = [max(root.shape[-1] for root in prior.roots) for prior in self.priors.values()]
        self.variance_index = np.repeat(np.arange(len(ranks) + 1), [*ranks, 1])
        """For each entry of u, which of the pooling variances it has."""

    def local_span(self, name: str) -> slice:
        index = list(self.priors).index(name)
        return slice(*np.searchsorted(self.variance_index, [index, index + 1]))

    def local_variances(self) -> Array:
        by_term = [self.weight_variance * variance for variance in self.model.variances.values()]
        return np.r_[by_term, self.model.intercept_variance][self.variance_index]

    def set_variances(self, variances: Array) -> None:
        """Set the model's pooling variances, from the prior variance of each entry of u."""
        for name in self.priors:
            variance = variances[self.local_span(name).start]
            self.model.variances[name] = float(variance / self.weight_variance)
        self.model.intercept_variance = float(variances[-1])

    def _padded(self, name: str, columns: np.ndarray) -> np.ndarray:
        """Members' priors differ in rank, so the smaller get columns of zeros."""
        span = self.local_span(name)
        more = span.stop - span.start - columns.shape[-1]
        return np.pad(columns, [(0, 0)] * (columns.ndim - 1) + [(0, more)])

    def _deviation_columns(self, member: int, rows: np.ndarray) -> np.ndarray:
        bases, priors = self.bases[member], self.priors.items()
        return np.hstack(
            [self._padded(k, prior.rows(member, bases[k], rows)) for k, prior in priors]
        )

    def columns_on(self, part: int, member: int, rows: np.ndarray) -> np.ndarray:
        all_rows, local = self.model.parts.rows[part], self._deviation_columns(member, rows)
        if len(rows) == len(all_rows):
            local -= local.mean(axis=0)
        else:
            centring = all_rows[_centring_rows(len(all_rows))]
            local -= self._deviation_columns(member, centring).mean(axis=0)
        intercept = np.ones((len(rows), 1), np.float32)
        return np.hstack([super().columns_on(part, member, rows), local, intercept])

    def local_predictor(self, part: int, member: int) -> Array:
        return super().local_predictor(part, member) + self.model.intercepts()[part, member]

    def move_to(self, posterior: MemberPosterior, part: int, member: int) -> None:
        """Move a group's predictor to the posterior mean, which replaces its trained deviation."""
        rows, u = self.model.parts.rows[part], posterior.means[part]
        by_term = [x.predictor(member, u[self.local_span(k)], rows) for k, x in self.priors.items()]
        total = np.sum(by_term, axis=0)
        total += u[-1] - total[_centring_rows(len(rows))].mean()
        for name, span in self.shared_spans(member).items():
            if isinstance(term := self.shared[name], LinearisedSurface):
                total += term.predictor(member, posterior.step[span], rows)
            else:
                step = self.directions(name, member) @ posterior.step[span]
                total += term.rows(member, step[:, None], rows)[:, 0]
        change = total - self.local_predictor(part, member)
        self.trained.rests[part][member] += change
        self.trained.last_summands[part][member] += change

    def mean_changes(
        self, members: Sequence[MemberPosterior], part: int | None, name: str, *where: Any
    ) -> Array:
        """What each member's posterior mean adds to a shared surface, (members, values, lags).

        `where` is the values and the reference.
        """
        shared, changes = self.shared[name], []
        assert isinstance(shared, LinearisedSurface)
        for member, posterior in enumerate(members):
            d = posterior.step[self.shared_spans(member)[name]]
            changes.append(shared.surface(member, d, *where))
            if part is not None:
                u = posterior.means[part, self.local_span(name)]
                changes[-1] += self.priors[name].surface(member, u, *where)
        return np.array(changes)

    def slopes(
        self, part: int | None, name: str, values: Array, reference: float
    ) -> Sequence[np.ndarray]:
        shared = super().slopes(part, name, values, reference)
        if part is None:
            return shared
        pairs = zip(shared, self.priors[name].slopes(values, reference), strict=True)
        return [np.concatenate([by_d, self._padded(name, by_u)], axis=-1) for by_d, by_u in pairs]

"""The Laplace approximation over the shared coefficients d, and every part's own, u.

Given d, the parts are independent. With H the information net of a part's covariates, and P the
prior precision of u, each part has

    A = H_uu + P        K = A^-1 H_ud        u | d ~ N(mean - K d, A^-1),

and d has the precision lambda I + the sum over parts of (H_dd - H_du K). So the cost is linear in
the number of parts.
"""

from dataclasses import dataclass

import numpy as np

from dgps.families import Array
from estimators.adjustment.gram import Gram
from estimators.dlnam.extensions.layers import Layers
from estimators.dlnam.laplace import RIDGE, mackay_precision, positive_inverse

_HELD = 1e15
"""A prior precision that holds a coefficient where it is."""


@dataclass(frozen=True, eq=False)
class Information:
    """One member's H and scores, at d = 0 and u = 0. Those with u are stacked over the parts."""

    dd: Array
    ud: Array
    uu: Array
    by_d: Array
    by_u: Array


@dataclass(frozen=True, eq=False)
class Normal:
    """One member's posterior: the covariance and the mean of d, and A^-1, K and the means of u."""

    covariance: Array
    step: Array
    conditional: Array
    link: Array
    means: Array

    @property
    def own_variances(self) -> Array:
        """Of u, (parts, coefficients)."""
        shared = np.sum(self.link @ self.covariance * self.link, axis=2)
        return self.conditional.diagonal(axis1=1, axis2=2) + shared


class Posterior:
    """About the model as it stands. `weights` are each part's inverse dispersion.

    If `has_intercept`, the last of a part's coefficients is its intercept, which its covariates'
    columns then leave alone.
    """

    def __init__(self, layers: Layers, weights: Array, has_intercept: bool) -> None:
        self.layers, model = layers, layers.model
        self.grams: dict[tuple[int, int], Gram] = {}
        self.regressions: dict[tuple[int, int], Array] = {}
        self.information = [
            self._of_member(member, weights, has_intercept)
            for member in range(model.settings.members)
        ]
        last = [p for net in model.shared.values() for p in (net.output_weight, net.output_bias)]
        norm = sum(float(own.detach().square().sum()) for own in last)
        self.precision = mackay_precision([own.dd for own in self.information], norm) + RIDGE
        self.solve(layers.own_variances())

    def _of_member(self, member: int, weights: Array, has_intercept: bool) -> Information:
        size = sum(len(basis) for basis in self.layers.bases[member].values())
        dd, by_d, own = np.zeros((size, size)), np.zeros(size), []
        for part, weight in enumerate(weights):
            net, score = self._of_part(part, member, weight, has_intercept)
            dd, by_d = dd + net[:size, :size], by_d + score[:size]
            own.append((net[size:, :size].copy(), net[size:, size:].copy(), score[size:]))
        ud, uu, by_u = map(np.array, zip(*own, strict=True))
        return Information(dd, ud, uu, by_d, by_u)

    def _of_part(
        self, part: int, member: int, weight: float, has_intercept: bool
    ) -> tuple[Array, Array]:
        """A part's information and score, by d and then by u."""
        problem, solver = self.layers.model.problems[part], self.layers.model.linear[part]
        mean = problem.family.mean(self.layers.rests[part][member] + solver.values[member])
        weights, penalty = weight * problem.family.weights(mean), weight * solver.penalty
        if has_intercept and not solver.adjustment.has_strata:
            penalty[0] = _HELD
        now, matrix = self.layers.present(part, member), solver.adjustment.matrix
        working = weight * (problem.outcome - mean) + weights * now
        own = cross = score = np.zeros(())
        for rows, columns in self.layers.columns(part, member):
            roots = np.sqrt(weights[rows, None])
            design = columns * roots
            own, cross = own + design.T @ design, cross + (matrix[rows] * roots).T @ design
            score = score + (working[rows] / roots[:, 0]) @ design
        gram = solver.adjustment.quick_gram(weights, penalty)
        regression = gram.solve(cross)
        net, score = own - cross.T @ regression, score - (matrix.T @ (weights * now)) @ regression
        expansion = self.layers.expansion(part, member)
        if not has_intercept:
            self.grams[part, member], self.regressions[part, member] = gram, regression @ expansion
        return expansion.T @ net @ expansion, score @ expansion

    def solve(self, variances: Array) -> None:
        """Set each member's `Normal`, under these prior variances of u."""
        self.normals = []
        for h in self.information:
            conditional: Array = np.linalg.inv(h.uu + np.diag(1 / variances))  # type: ignore[assignment]
            link, flat = conditional @ h.ud, (-1, len(h.dd))
            precision = h.dd - h.ud.reshape(flat).T @ link.reshape(flat)
            covariance = positive_inverse(precision + self.precision * np.eye(len(h.dd)))
            step = covariance @ (h.by_d - h.by_u.ravel() @ link.reshape(flat))
            means = (conditional @ h.by_u[..., None])[..., 0] - link @ step
            self.normals.append(Normal(covariance, step, conditional, link, means))

    def covariance(self, part: int | None, name: str, member: int) -> Array:
        """Of one term's shared coefficients, and then of its own in a `part`, if any."""
        normal, d, u = (
            self.normals[member],
            self.layers.shared_span(name, member),
            self.layers.own_span(name),
        )
        if part is None:
            return normal.covariance[d, d]
        across = -normal.link[part, u] @ normal.covariance
        own = normal.conditional[part, u, u] - across @ normal.link[part, u].T
        return np.block([[normal.covariance[d, d], across[:, d].T], [across[:, d], own]])

    def covariate_variances(
        self, part: int, name: str, columns: Array, slopes: np.ndarray | None
    ) -> Array:
        """As `Laplace.covariate_variances`, for a part. `slopes` are as in `Layers.slopes`."""
        total = np.zeros(columns.shape[0])
        for member, normal in enumerate(self.normals):
            by_d, by_u = np.hsplit(-columns @ self.regressions[part, member], [len(normal.step)])
            if slopes is not None:
                d, u = self.layers.shared_span(name, member), self.layers.own_span(name)
                on_shared, on_own = np.hsplit(slopes[member], [d.stop - d.start])
                by_d[:, d] += on_shared
                by_u[:, u] += on_own
            by_d -= by_u @ normal.link[part]
            total += self.grams[part, member].variances(columns)
            total += np.sum(by_d @ normal.covariance * by_d, axis=1)
            total += np.sum(by_u @ normal.conditional[part] * by_u, axis=1)
        return total / len(self.normals)

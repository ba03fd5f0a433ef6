"""The Laplace approximation over the shared coefficients d, and every part's local ones, u.

The prior precision of d is lambda I, with one lambda for the whole ensemble, and that of u is P.
H is the information once a part's covariates are eliminated. Given d, the parts are independent:

    A = H_uu + P        K = A^-1 H_ud        u | d ~ N(mean - K d, A^-1),

and d has the precision lambda I + the sum over parts of (H_dd - H_du K). So the cost is linear in
the number of parts. Plain DLNAM has no u, which leaves the covariance (H + lambda I)^-1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, optimize

from dgps.families import Array
from estimators.dlnam.intervals import whitened
from estimators.dlnam.layers import Layers
from estimators.regression.gram import Factorised, Sparse
from estimators.regression.profile import profile
from estimators.regression.working import Working

_RIDGE = 1e-6
_HELD = 1e15
"""A prior precision that holds a coefficient where it is."""


def positive_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, by its Cholesky factor."""
    upper = np.triu(linalg.lapack.dpotri(linalg.cholesky(matrix))[0])
    return upper + np.triu(upper, 1).T


def mackay_precision(information: Sequence[Array], squared_norm: float) -> float:
    """The root of lambda |xi|^2 = sum of e / (e + lambda), both sides summed over the members.

    e are the eigenvalues of a member's information, and xi its coefficients.
    """
    e = np.concatenate([np.linalg.eigvalsh(h).clip(min=0) for h in information])

    def excess(log_precision: float) -> float:
        precision = np.exp(log_precision)
        return float(precision * squared_norm - np.sum(e / (e + precision)))

    low, high = np.log(1e-8), np.log(1e12)
    if excess(low) >= 0 or excess(high) <= 0:
        return float(np.exp(low if excess(low) >= 0 else high))
    return float(np.exp(optimize.brentq(excess, low, high, xtol=1e-10)))


@dataclass(frozen=True, eq=False)
class Information:
    """One member's H and scores, at d = 0 and u = 0. Those with u are stacked over the parts."""

    dd: Array
    ud: Array
    uu: Array
    by_d: Array
    by_u: Array


@dataclass(frozen=True, eq=False)
class MemberPosterior:
    """The `covariance` and the mean `step` of d; and by part, A^-1, K and the `means` of u."""

    covariance: Array
    step: Array
    conditional: Array
    link: Array
    means: Array

    @property
    def local_variances(self) -> Array:
        """The posterior variances of u, (parts, coefficients)."""
        through_d = np.sum(self.link @ self.covariance * self.link, axis=2)
        return self.conditional.diagonal(axis1=1, axis2=2) + through_d


class Laplace:
    """The normal posterior about the model's present parameters, given the parts' `dispersions`.

    lambda is `precision`; by default, that which `mackay_precision` gives.
    """

    def __init__(self, layers: Layers, dispersions: Array, precision: float | None = None) -> None:
        self.layers, self.dispersions, model = layers, dispersions, layers.model
        self._covariates: dict[tuple[int, int], tuple[Factorised, Array]] = {}
        self.information = list(map(self._of_member, range(model.settings.members)))
        nets = [model.networks[name] for name in layers.shared]
        last = [p.detach().double() for net in nets for p in (net.output_weight, net.output_bias)]
        norm = sum(float(parameter.square().sum()) for parameter in last)
        self.precision = precision or mackay_precision([h.dd for h in self.information], norm)
        self.solve(layers.local_variances())

    def _of_member(self, member: int) -> Information:
        size = max(span.stop for span in self.layers.shared_spans(member).values())
        dd, by_d, local = np.zeros((size, size)), np.zeros(size), []
        for part in range(len(self.dispersions)):
            h, score = self._of_part(part, member)
            dd, by_d = dd + h[:size, :size], by_d + score[:size]
            local.append((h[size:, :size].copy(), h[size:, size:].copy(), score[size:]))
        ud, uu, by_u = map(np.array, zip(*local, strict=True))
        return Information(dd, ud, uu, by_d, by_u)

    def _of_part(self, part: int, member: int) -> tuple[Array, Array]:
        """A part's information and score, by d and then by u."""
        layers, dispersion = self.layers, self.dispersions[part]
        problem, local = layers.model.problems[part], layers.local_predictor(part, member)
        predictor = layers.trained.predictor(part)[member]
        working = Working.at(problem.family, problem.outcome, predictor)
        weights, response = working.weights, working.weighted_response(local)
        adjustment, penalty = problem.adjustment, layers.model.covariates[part].penalty.copy()
        if layers.pools_intercepts and not adjustment.has_strata:
            penalty[0] = _HELD
        adjusted = profile(layers.columns(part, member), adjustment, weights, penalty, response)
        score = adjusted.adjusted_score(adjustment.transposed @ (weights * local))
        change = partial(layers.to_coefficients, part, member)
        if not layers.pools_intercepts:
            regression = change(adjusted.regression[: adjustment.fixed].copy())
            self._covariates[part, member] = adjusted.covariates, regression
        return change(change(adjusted.information).T) / dispersion, change(score) / dispersion

    def solve(self, variances: Array) -> None:
        """Set the posterior of each of the `members`, under these prior variances of u."""
        self.members = []
        for h in self.information:
            conditional: Array = np.linalg.inv(h.uu + np.diag(1 / variances))  # type: ignore[assignment]
            link, flat = conditional @ h.ud, (-1, len(h.dd))
            information = h.dd - h.ud.reshape(flat).T @ link.reshape(flat)
            prior = (self.precision + _RIDGE) * np.eye(len(h.dd))
            covariance = positive_inverse(information + prior)
            step = covariance @ (h.by_d - h.by_u.ravel() @ link.reshape(flat))
            means = (conditional @ h.by_u[..., None])[..., 0] - link @ step
            self.members.append(MemberPosterior(covariance, step, conditional, link, means))

    def covariance(self, part: int | None, name: str, member: int) -> Array:
        """The covariance of a term's shared coefficients, then its local ones in any `part`."""
        posterior, basis = self.members[member], self.layers.directions(name, member)
        d, u = self.layers.shared_spans(member)[name], self.layers.local_span(name)
        shared = basis @ posterior.covariance[d, d] @ basis.T
        if basis.shape[1] < len(basis):
            shared += (np.eye(len(basis)) - basis @ basis.T) / (self.precision + _RIDGE)
        if part is None or u.start == u.stop:
            return shared
        with_d = -posterior.link[part, u] @ posterior.covariance
        local = posterior.conditional[part, u, u] - with_d @ posterior.link[part, u].T
        across = with_d[:, d] @ basis.T
        return np.block([[shared, across.T], [across, local]])

    def whitened(
        self, part: int | None, name: str, values: Array, reference: float
    ) -> list[np.ndarray]:
        """J L for each member's J (values, lags, p), where L L' is its `covariance`."""
        slopes = self.layers.slopes(part, name, values, reference)
        return [whitened(j, self.covariance(part, name, member)) for member, j in enumerate(slopes)]

    def covariate_variances(
        self, part: int, name: str, contrasts: Sparse, slopes: Sequence[np.ndarray] | None
    ) -> Array:
        """The mean over members of the variance of a covariate's effect, (values,).

        That effect is `contrasts` times gamma, plus that of its network if it has one, whose
        `slopes` are as in `Layers.slopes`. Given (d, u), gamma moves as in `regression.profile`.
        """
        total = np.zeros(contrasts.shape[0])
        for member, posterior in enumerate(self.members):
            gram, regression = self._covariates[part, member]
            through_gamma = -contrasts[:, : len(regression)] @ regression
            by_d, by_u = np.hsplit(through_gamma, [len(posterior.step)])
            if slopes is not None:
                basis = self.layers.directions(name, member)
                shared, local = np.hsplit(slopes[member][:, 0], [len(basis)])
                by_d[:, self.layers.shared_spans(member)[name]] += (informed := shared @ basis)
                by_u[:, self.layers.local_span(name)] += local
                total += np.sum((shared - informed @ basis.T) ** 2, 1) / (self.precision + _RIDGE)
            by_d -= by_u @ posterior.link[part]
            total += self.dispersions[part] * gram.variances(contrasts)
            total += np.sum(by_d @ posterior.covariance * by_d, axis=1)
            total += np.sum(by_u @ posterior.conditional[part] * by_u, axis=1)
        return total / len(self.members)

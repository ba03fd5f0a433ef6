"""The Laplace approximation for linear terms, with one prior precision for the whole ensemble."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import linalg, optimize

from dgps.families import Array
from estimators.dlnam.lastlayer import LinearTerm

RIDGE = 1e-6
_ROWS = 8192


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


class Laplace:
    """Sigma = (H + lambda I)^-1 for each member, over the coefficients of `terms`.

    H = Phi' W Phi with the intercept profiled out. `weights` is (rows, members), and holds the
    working weights over the dispersion. `rule` gives lambda from the members' H.
    """

    def __init__(
        self, terms: Mapping[str, LinearTerm], weights: Array, rule: Callable[[list[Array]], float]
    ) -> None:
        self.names = list(terms)
        self.bases: list[list[Array]] = []
        self.information: list[Array] = []
        for member, w in enumerate(weights.T):
            bases = [term.basis(member, w.sum()) for term in terms.values()]
            size = 1 + sum(basis.shape[1] for basis in bases)
            full = np.zeros((size, size))
            for start in range(0, len(w), _ROWS):
                rows = slice(start, start + _ROWS)
                blocks = [
                    t.rows(member, b, rows) for t, b in zip(terms.values(), bases, strict=True)
                ]
                design = np.hstack([np.ones((len(w[rows]), 1)), *blocks])
                design *= np.sqrt(w[rows, None])
                full += design.T @ design
            self.bases.append(bases)
            self.information.append(full[1:, 1:] - np.outer(full[0, 1:], full[0, 1:]) / full[0, 0])
        self.precision = rule(self.information)
        self._reduced = [
            linalg.inv(h + (self.precision + RIDGE) * np.eye(len(h)), assume_a="pos")
            for h in self.information
        ]

    def covariance(self, name: str, member: int) -> Array:
        """One term's block of Sigma, (p, p)."""
        index, bases = self.names.index(name), self.bases[member]
        start, basis = sum(b.shape[1] for b in bases[:index]), bases[index]
        span = slice(start, start + basis.shape[1])
        unseen = (np.eye(len(basis)) - basis @ basis.T) / (self.precision + RIDGE)
        return basis @ self._reduced[member][span, span] @ basis.T + unseen

    def variances(self, name: str, contrasts: Sequence[np.ndarray]) -> tuple[Array, Array]:
        """The mean over members of J Sigma J', for each member's J (values, lags, p).

        Returns it for the sum over lags (values,) and for each lag (values, lags).
        """
        members, (values, lags, _) = len(contrasts), contrasts[0].shape
        cumulative, surface = np.zeros(values), np.zeros((values, lags))
        for member, slopes in enumerate(contrasts):
            root = np.linalg.cholesky(self.covariance(name, member)).astype(slopes.dtype)
            white = (slopes.reshape(-1, len(root)) @ root).reshape(slopes.shape)
            cumulative += np.square(white.sum(axis=1)).sum(axis=-1)
            surface += np.einsum("vlp,vlp->vl", white, white)
        return cumulative / members, surface / members

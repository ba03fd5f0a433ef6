"""The Laplace approximation for linear terms, with one prior precision for the whole ensemble."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from scipy import linalg, optimize

from dgps.families import Array
from estimators.adjustment.gram import Sparse
from estimators.adjustment.solver import Solver
from estimators.dlnam.intervals import mean_variances, whitened
from estimators.dlnam.lastlayer import LinearTerm

RIDGE = 1e-6
_ROWS = 8192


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


class Laplace:
    """Sigma = (H + lambda I)^-1 for each member, over the coefficients of `terms`.

    H = Phi' W Phi - Phi' W Z A^-1 Z' W Phi, with A = Z' W Z + S: the information that is left
    once the intercept and the covariates' columns Z of `linear` are integrated out. `weights`
    is W, (rows, members): the working weights over `dispersion`. `rule` gives lambda from the H.
    """

    def __init__(
        self,
        terms: Mapping[str, LinearTerm],
        linear: Solver,
        weights: Array,
        dispersion: float,
        rule: Callable[[list[Array]], float],
    ) -> None:
        self.names, adjustment = list(terms), linear.adjustment
        self.bases: list[list[Array]] = []
        self.information: list[Array] = []
        self._grams = [adjustment.quick_gram(w, linear.penalty / dispersion) for w in weights.T]
        self._regressions: list[Array] = []
        for member, (w, gram) in enumerate(zip(weights.T, self._grams, strict=True)):
            bases = [term.basis(member, w.sum()) for term in terms.values()]
            size = sum(basis.shape[1] for basis in bases)
            own, cross = np.zeros((size, size)), np.zeros((adjustment.matrix.shape[1], size))
            for start in range(0, len(w), _ROWS):
                rows = slice(start, start + _ROWS)
                blocks = [
                    t.rows(member, b, rows) for t, b in zip(terms.values(), bases, strict=True)
                ]
                roots = np.sqrt(w[rows, None])
                design = np.hstack(blocks) * roots
                own += design.T @ design
                cross += (adjustment.matrix[rows] * roots).T @ design
            regression = gram.solve(cross)
            self.bases.append(bases)
            self.information.append(own - cross.T @ regression)
            self._regressions.append(regression[: adjustment.fixed].copy())
        self.precision = rule(self.information)
        self._reduced = [
            positive_inverse(h + (self.precision + RIDGE) * np.eye(len(h)))
            for h in self.information
        ]

    def _directions(self, name: str, member: int) -> tuple[Array, slice]:
        """A term's basis, and its place in H."""
        index, bases = self.names.index(name), self.bases[member]
        start, basis = sum(b.shape[1] for b in bases[:index]), bases[index]
        return basis, slice(start, start + basis.shape[1])

    def covariance(self, name: str, member: int) -> Array:
        """One term's block of Sigma, (p, p)."""
        basis, span = self._directions(name, member)
        unseen = (np.eye(len(basis)) - basis @ basis.T) / (self.precision + RIDGE)
        return basis @ self._reduced[member][span, span] @ basis.T + unseen

    def whitened(self, name: str, contrasts: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """J L for each member's J (values, lags, p), where L L' = Sigma."""
        for member, slopes in enumerate(contrasts):
            yield whitened(slopes, self.covariance(name, member))

    def variances(self, name: str, contrasts: Sequence[np.ndarray]) -> tuple[Array, Array]:
        """`mean_variances` for each member's J (values, lags, p)."""
        return mean_variances(self.whitened(name, contrasts))

    def covariate_variances(self, name: str, columns: Sparse, slopes: np.ndarray | None) -> Array:
        """The mean over members of the variance of C g + J xi, (values,).

        C is `columns`, on the coefficients g of Z. J is `slopes`, (members, values, p), on the
        covariate's network if it has one. Given xi, g has the mean -A^-1 Z' W Phi xi.
        """
        total = np.zeros(columns.shape[0])
        for member, regression in enumerate(self._regressions):
            moved = -columns[:, : len(regression)] @ regression
            if slopes is not None:
                basis, span = self._directions(name, member)
                moved[:, span] += (seen := slopes[member] @ basis)
                unseen = np.sum((slopes[member] - seen @ basis.T) ** 2, axis=1)
                total += unseen / (self.precision + RIDGE)
            total += self._grams[member].variances(columns)
            total += np.sum(moved @ self._reduced[member] * moved, axis=1)
        return total / len(self._regressions)

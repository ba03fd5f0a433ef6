"""One exposure's likelihood, with the other exposures' surfaces integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dgps.families import Array
from estimators.quadratic.likelihood import QuadraticForm


@dataclass(frozen=True, eq=False)
class Marginal:
    """G and s for one table's coefficients c, which take the `span` among all of them.

    Given c, the other tables have the posterior mean `roots` (`mean_at_zero` - `regression` c).
    """

    gram: Array
    score: Array
    span: slice
    roots: Array
    mean_at_zero: Array
    regression: Array

    @classmethod
    def of(cls, quadratic: QuadraticForm, name: str, priors: Mapping[str, Array]) -> "Marginal":
        """Each other table has the prior N(0, Z Z'), for its Z among the `priors`."""
        span, gram, score = quadratic.spans[name], quadratic.gram, quadratic.score
        roots = linalg.block_diag(*(z[:, :0] if k == name else z for k, z in priors.items()))
        cross = np.vstack(
            [z.T @ gram[quadratic.spans[k]] for k, z in priors.items() if k != name] or [gram[:0]]
        )
        precision = cross @ roots + np.eye(len(cross))
        mean_at_zero = np.linalg.solve(precision, score @ roots)
        regression = np.linalg.solve(precision, cross[:, span])
        marginal_gram = gram[span, span] - cross[:, span].T @ regression
        marginal_score = score[span] - mean_at_zero @ cross[:, span]
        return cls(marginal_gram, marginal_score, span, roots, mean_at_zero, regression)

    def joint_changes(self, changes: Array) -> Array:
        """How all the tables' coefficients move with `changes` in c, (coefficients, count)."""
        all_changes = -self.roots @ (self.regression @ changes)
        all_changes[self.span] = changes
        return all_changes

    def joint_coefficients(self, coefficients: Array) -> Array:
        """All the tables' coefficients, given these values of c: (coefficients, count)."""
        return self.joint_changes(coefficients) + (self.roots @ self.mean_at_zero)[:, None]

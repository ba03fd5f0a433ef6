"""One exposure's likelihood, with the other exposures' surfaces integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dgps.families import Array
from estimators.quadratic.likelihood import Quadratic


@dataclass(frozen=True, eq=False)
class Marginal:
    """G and s for one table's coefficients c, which take the `span` among all of them.

    Given c, the other tables have the posterior mean `roots` (`start` - `pull` c).
    """

    gram: Array
    score: Array
    span: slice
    roots: Array
    start: Array
    pull: Array

    @classmethod
    def of(cls, quadratic: Quadratic, name: str, priors: Mapping[str, Array]) -> "Marginal":
        """Each other table has the prior N(0, Z Z'), for its Z among the `priors`."""
        span, gram, score = quadratic.spans[name], quadratic.gram, quadratic.score
        roots = linalg.block_diag(*(z[:, :0] if k == name else z for k, z in priors.items()))
        seen = np.vstack(
            [z.T @ gram[quadratic.spans[k]] for k, z in priors.items() if k != name] or [gram[:0]]
        )
        precision = seen @ roots + np.eye(len(seen))
        start, pull = (np.linalg.solve(precision, own) for own in (score @ roots, seen[:, span]))
        own = gram[span, span] - seen[:, span].T @ pull, score[span] - start @ seen[:, span]
        return cls(*own, span, roots, start, pull)

    def moved(self, changes: Array) -> Array:
        """How all the tables' coefficients move with `changes` in c, (coefficients, count)."""
        found = -self.roots @ (self.pull @ changes)
        found[self.span] = changes
        return found

    def completed(self, coefficients: Array) -> Array:
        """All the tables' coefficients, for these of c, (coefficients, count)."""
        return self.moved(coefficients) + (self.roots @ self.start)[:, None]

"""Each member's errors on rows that it has not seen, in standard deviations of the outcome.

Refitting is seldom needed. For a Gaussian posterior, a block's errors without it are
(I - H)^-1 e, where e are its residuals and H is the posterior covariance of its fitted values.
A member's draws give H.
"""

from collections.abc import Sequence

import numpy as np

from dgps.families import Array
from dgps.subsets import Rows
from estimators.quadratic.expansion import Expansion
from estimators.quadratic.tables import row_blocks

_MOST_LEVERAGE = 0.75
"""A posterior that is not Gaussian can have more spread in a block than the block's own noise."""


class Validation:
    """For one exposure's surfaces, with the covariates and the other exposures at their best."""

    def __init__(self, expansion: Expansion, name: str) -> None:
        self.likelihood, self.quadratic = expansion.likelihood, expansion.quadratic
        self.marginal, data = expansion.smooth[name].likelihood, expansion.likelihood.data
        mean = data.family.mean(self.quadratic.about.predictor)
        weights = data.family.weights(mean)
        self.roots = np.sqrt(weights / self.quadratic.dispersion)
        self.response = self.roots * (data.outcome - mean) / weights

    def _on_rows(self, changes: Array, covariates: Array, rows: Rows | slice) -> Array:
        """What `changes` in all the tables do to the rows, net of the covariates: (rows, count)."""
        moved = self.likelihood.columns(rows) @ changes
        return self.roots[rows, None] * (
            moved - self.likelihood.adjustment.matrix[rows] @ covariates
        )

    def residuals(self, coefficients: Array) -> Array:
        """(rows, count), for the exposure's `coefficients` (coefficients, count)."""
        changes = self.marginal.completed(coefficients) - self.quadratic.about.coefficients[:, None]
        covariates, parts = self.quadratic.regression @ changes, row_blocks(len(self.roots), 4096)
        fitted = np.concatenate([self._on_rows(changes, covariates, rows) for rows in parts])
        return self.response[:, None] - fitted

    def left_out(self, means: Array, draws: Sequence[Array], blocks: Sequence[Rows]) -> Array:
        """(rows, members), from their `means` (coefficients, members) and each one's `draws`."""
        errors = self.residuals(means)
        spreads = [(own - own.mean(axis=0)).T / np.sqrt(len(own) - 1) for own in draws]
        edges = np.cumsum([own.shape[1] for own in spreads])[:-1]
        changes = self.marginal.moved(np.hstack(spreads))
        covariates = self.quadratic.regression @ changes
        for rows in blocks:
            each = np.split(self._on_rows(changes, covariates, rows), edges, axis=1)
            for member, root in enumerate(each):
                errors[rows, member] = _without_block(errors[rows, member], root)
        return errors


def _without_block(residuals: Array, root: Array) -> Array:
    """(I - H)^-1 e, for H = `root` `root`'."""
    if len(root) > root.shape[1]:
        axes, sizes, _ = np.linalg.svd(root, full_matrices=False)
        leverage = sizes**2
    else:
        leverage, axes = np.linalg.eigh(root @ root.T)
    leverage = leverage.clip(0, _MOST_LEVERAGE)
    return residuals + axes @ (leverage / (1 - leverage) * (residuals @ axes))

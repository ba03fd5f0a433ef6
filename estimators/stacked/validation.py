"""Each member's errors on rows that it has not seen, in standard deviations of the outcome.

Refitting is seldom needed. For a Gaussian posterior, a block's errors without it are
(I - H)^-1 e, where e are its residuals and H is the posterior covariance of its fitted values.
A member's draws give H.
"""

from collections.abc import Sequence

import numpy as np

from dgps.families import Array
from dgps.subsets import Rows
from estimators.quadratic.smooth_fit import SmoothFit
from estimators.regression.profile import row_blocks

_MOST_LEVERAGE = 0.75
"""A posterior that is not Gaussian can have more spread in a block than the block's own noise."""


class Validation:
    """The errors of one exposure's surfaces, with the covariates and other exposures refitted."""

    def __init__(self, smooth: SmoothFit, name: str) -> None:
        self.model, self.marginal = smooth.model, smooth.surfaces[name].likelihood
        self.about, self.regression = smooth.quadratic.about, smooth.quadratic.profile.regression
        working = self.about.working()
        self.roots = np.sqrt(working.weights / self.about.dispersion)
        self.response = self.roots * working.response()

    def _on_rows(self, changes: Array, rows: Rows | slice) -> Array:
        """What `changes` in all the tables do to the rows, net of the covariates: (rows, count)."""
        adjusted = self.model.columns(rows) - self.model.adjustment.quickest[rows] @ self.regression
        return (self.roots[rows, None] * adjusted) @ changes

    def residuals(self, coefficients: Array) -> Array:
        """(rows, count), for the exposure's `coefficients` (coefficients, count)."""
        changes = self.marginal.joint_coefficients(coefficients) - self.about.coefficients[:, None]
        parts = row_blocks(len(self.roots), 4096)
        fitted = np.concatenate([self._on_rows(changes, rows) for rows in parts])
        return self.response[:, None] - fitted

    def left_out(self, means: Array, draws: Sequence[Array], blocks: Sequence[Rows]) -> Array:
        """(rows, members), from their `means` (coefficients, members) and each one's `draws`."""
        errors = self.residuals(means)
        spreads = [(sample - sample.mean(axis=0)).T / np.sqrt(len(sample) - 1) for sample in draws]
        edges = np.cumsum([spread.shape[1] for spread in spreads])[:-1]
        changes = self.marginal.joint_changes(np.hstack(spreads))
        for rows in blocks:
            roots = np.split(self._on_rows(changes, rows), edges, axis=1)
            for member, root in enumerate(roots):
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

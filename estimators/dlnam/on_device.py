"""Following the covariates' coefficients on a GPU, for all the fits of a batch at once.

This is `CovariateFit.follow` without a return to the host. Z is whitened by its Hessian at the
start, so the score is nearly Newton's direction. The step along it is Newton's, at the present
weights, so it holds however far those have moved.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from dgps import Family
from dgps.families import Array
from estimators.dlnam.model import Model

Upload = Callable[[Array], Tensor]

_MOST_COLUMNS, _MOST_NUMBERS = 1500, 200_000_000
_STEPS, _LONGEST_STEP = 2, 1.0


def fits_on_device(models: Sequence[Model]) -> bool:
    """Whether the covariates' columns can be held dense. A latent process never can."""
    columns = [fit.columns for model in models for fit in model.covariates]
    numbers = sum(z.matrix.shape[0] * z.width for z in columns)
    narrow = all(not z.noise and z.width <= _MOST_COLUMNS for z in columns)
    return narrow and numbers <= _MOST_NUMBERS


def _score_and_weights(family: Family, outcome: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
    """`Family.score` and `Family.weights` in torch."""
    if family.counts:
        mean = eta.exp()
        damping = 1 + mean / family.size
        return (outcome - mean) / damping, mean / damping
    if family is Family.BERNOULLI:
        mean = eta.sigmoid()
        return outcome - mean, mean * (1 - mean)
    return outcome - eta, torch.ones_like(eta)


def _stacked(arrays: Sequence[Array]) -> Array:
    """Fits that have lost aliased columns are padded with zeros."""
    shape = np.max([array.shape for array in arrays], axis=0)
    return np.stack([np.pad(x, [(0, more) for more in shape - x.shape]) for x in arrays])


class _Part:
    """One part of R fits. gamma = that on the host + `theta` T', where T whitens Z.

    `theta` is (R, B, columns), and `values` is Z gamma, (R, B, rows).
    """

    def __init__(self, models: Sequence[Model], part: int, tensor: Upload) -> None:
        self.fits = [model.covariates[part] for model in models]
        self.family = self.fits[0].family
        self.whiteners, arrays = list[Array](), []
        for fit, problem in zip(self.fits, (model.problems[part] for model in models), strict=True):
            z = sparse.csr_array(fit.columns.matrix).toarray()
            start = problem.offset + problem.intercept + problem.start.values[0]
            hessian = z.T * self.family.weights(self.family.mean(start)) @ z + np.diag(fit.penalty)
            t = linalg.lapack.dtrtri(np.linalg.cholesky(hessian), lower=True)[0].T
            self.whiteners.append(t)
            arrays.append(
                (
                    z @ t,
                    t.T * fit.penalty @ t,
                    fit.penalty_gradient(fit.coefficients) @ t,
                    fit.outcome[None],
                    fit.values,
                    fit.level_shift()[:, None],
                    fit.column_means[None] @ t,
                    t[:1],
                    fit.penalty[0] * t[:1],
                )
            )
        stacks = [tensor(_stacked(of_kind)) for of_kind in zip(*arrays, strict=True)]
        self.z, self.penalty, self.pull, self.outcome, self.values, self.shift = stacks[:6]
        self.to_level, self.to_intercept, self.pooling = stacks[6:]
        self.theta = tensor(np.zeros(self.pull.shape))

    def moved(self, line: Tensor) -> Tensor:
        """How far `to_level` or `to_intercept` has moved on the device, (R, B, 1)."""
        return (self.theta * line).sum(-1, keepdim=True)

    def step(self, rest: Tensor, prior_mean_moved: Tensor | float) -> None:
        score, weights = _score_and_weights(self.family, self.outcome, rest + self.values)
        pull = self.pull + self.theta @ self.penalty - prior_mean_moved * self.pooling
        direction = score @ self.z - pull
        change = direction @ self.z.mT
        curvature = (weights * change.square()).sum(-1, keepdim=True)
        curvature += (direction @ self.penalty * direction).sum(-1, keepdim=True)
        length = direction.square().sum(-1, keepdim=True) / (curvature + 1e-30)
        length = length.minimum(_LONGEST_STEP / (change.abs().amax(-1, keepdim=True) + 1e-30))
        self.theta += length * direction
        self.values += length * change

    def finish(self) -> None:
        for fit, t, theta in zip(self.fits, self.whiteners, self.theta.cpu().numpy(), strict=True):
            fit.coefficients += theta[:, : len(t)] @ t.T
            fit.values = np.array(list(map(fit.times, fit.coefficients)))


class DeviceCovariates:
    """Takes over from the `models`' own covariates, until `finish` hands back."""

    def __init__(self, models: Sequence[Model], tensor: Upload) -> None:
        self.model = models[0]
        for model in models:
            model.pool_intercepts()
        self.parts = {k: _Part(models, k, tensor) for k in self.model.adjusted}

    @torch.no_grad()
    def contributions(self, rests: Sequence[Tensor], solves: bool) -> list[Tensor | None]:
        """As `Model.covariate_contributions`, for `rests` that are (R * B, rows)."""
        parts = self.parts.values()
        for _ in range(_STEPS if solves else 0):
            mean_moved = sum(part.moved(part.to_intercept) for part in parts) / len(parts)
            for k, part in self.parts.items():
                part.step(rests[k].reshape(part.values.shape), mean_moved)
        shifts = self.model.level_shifts([part.shift + part.moved(part.to_level) for part in parts])
        levelled = {
            k: (part.values - shift).flatten(0, 1)
            for (k, part), shift in zip(self.parts.items(), shifts, strict=True)
        }
        return list(map(levelled.get, range(len(rests))))

    def finish(self) -> None:
        for part in self.parts.values():
            part.finish()

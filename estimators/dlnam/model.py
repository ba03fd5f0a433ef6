"""The definition of DLNAM and its loss. Every fast form is tested against it.

A model has one or more *parts*. Plain DLNAM has one; in `extensions`, each group or each outcome is
a part. Tensors have a leading axis of B ensemble members.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dgps import Family
from dgps.families import Array
from estimators.dlnam.network import NO_DROPOUT, Masks, Mixture, parameter
from estimators.dlnam.parts import Parts
from estimators.dlnam.schedule import Batch
from estimators.dlnam.settings import DLNAMSettings

ROUGHNESS_GRID = 64

Contributions = Sequence[np.ndarray | None]
"""For each part, what its covariates add to the predictor, (B, rows); None if it has none."""


class Evaluated(NamedTuple):
    """One part on some of its rows.

    `terms` has what each network term adds to the predictor, (B, rows). If there is a roughness
    penalty, `surfaces` has each exposure's surface on its grid, (B, grid, lags).
    """

    outcome: Tensor
    offset: Tensor
    terms: list[Tensor]
    surfaces: list[Tensor]


class Model(nn.Module):
    """B additive models: eta = offset + intercept + the network terms + Z gamma.

    The covariates' coefficients gamma are not trained by gradient steps, which could not take them
    far enough. Each part's `covariates` hold them at the maximum of the likelihood given the
    networks. `weights` multiply the parts' log-likelihoods.
    """

    def __init__(self, parts: Parts, settings: DLNAMSettings, rng: np.random.Generator) -> None:
        super().__init__()
        self.parts, self.problems, self.settings = parts, parts.problems, settings
        self.intercept = parameter(np.full(settings.members, self.problems[0].intercept))
        # Users' names need not be valid attribute names, so torch holds the terms by position.
        self._networks = nn.ModuleList(
            Mixture(term.layout, settings, rng) for term in parts.networks.values()
        )
        self.covariates = [
            problem.start.for_members(settings.members, problem.offset + problem.intercept)
            for problem in self.problems
        ]
        self.adjusted = [k for k, problem in enumerate(self.problems) if problem.adjusted]
        """The parts whose gamma is solved for. The others have only the trained intercept."""
        self.weights = np.ones(len(self.problems))
        self._contributions: Contributions = [None] * len(self.problems)

    @property
    def networks(self) -> dict[str, Mixture]:
        """The networks that all parts share."""
        return dict(zip(self.parts.networks, self._networks, strict=True))  # type: ignore[arg-type]

    def summands(self, part: int, name: str) -> list[Mixture]:
        """The networks whose sum is the term `name` of a part."""
        return [self.networks[name]]

    def level(self, part: int) -> Tensor:
        """The trained intercept of a part, (B,)."""
        return self.intercept

    def priors(self) -> Iterator[tuple[Tensor, Tensor | float, Tensor | float]]:
        """Each parameter that has a normal prior, with its mean and its variance."""
        return iter(())

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=self.intercept.dtype, device=self.intercept.device)

    def copy_of_parameters(self) -> Self:
        """A model with parameters of its own, which shares all else with this one."""
        shared = (self.parts, self.problems, self.covariates, self.weights)
        return copy.deepcopy(self, {id(value): value for value in shared})

    def term(
        self, part: int, name: str, masks: Mapping[str, Masks], run: Callable[..., Tensor]
    ) -> Tensor:
        """The sum of `run(network, its dropout)` over a term's `summands`."""
        first, *others = (
            run(net, masks.get(name, NO_DROPOUT)) for net in self.summands(part, name)
        )
        return sum(others, first)

    def evaluate(
        self, part: int, rows: np.ndarray | slice, masks: Mapping[str, Masks]
    ) -> Evaluated:
        """Run the networks directly, at every lag of these rows."""
        problem, terms, surfaces = self.problems[part], [], []

        def surface(name: str, values: Array) -> Tensor:
            x, lags = self.tensor(values), self.tensor(problem.networks[name].lags)
            return self.term(part, name, masks, lambda net, dropout: net(x, lags, dropout))

        for name, inputs in problem.networks.items():
            terms.append(surface(name, inputs.scaled.history[rows]).sum(-1))
            if self.settings.roughness and inputs.layout.is_surface:
                surfaces.append(surface(name, np.linspace(0, 1, ROUGHNESS_GRID)[:, None]))
        outcome, offset = self.tensor(problem.outcome[rows]), self.tensor(problem.offset[rows])
        return Evaluated(outcome, offset, terms, surfaces)

    def loss(
        self, parts: Sequence[Evaluated], covariates: Callable[[list[Tensor]], list[Tensor | None]]
    ) -> Tensor:
        """The penalised negative log-likelihood, as a mean over rows and members.

        `covariates` gives Z gamma from the rest of each predictor. No gradient need pass through
        gamma, since it is at its optimum.
        """
        settings, total = self.settings, self.intercept.new_zeros(())
        bases = [self.level(k)[:, None] + part.offset for k, part in enumerate(parts)]
        stacks = [torch.stack(part.terms) for part in parts]
        if self.adjusted:
            rests = [(b + t.sum(0)).detach() for b, t in zip(bases, stacks, strict=True)]
            pairs = zip(bases, covariates(rests), strict=True)
            bases = [base if z is None else base + z for base, z in pairs]
        for k, share in enumerate(self.row_shares()):
            part, terms = parts[k], stacks[k]
            eta = bases[k] + terms.sum(0)
            loss = family_loss(self.problems[k].family, part.outcome, eta).mean(-1)
            loss = loss + settings.output_penalty * terms.square().mean((0, 2))
            for surface in part.surfaces:
                loss = loss + settings.roughness * roughness(surface)
            total = total + (share * loss).sum()
        for values, mean, variance in self.priors():
            total = total + ((values - mean) ** 2 / (2 * self.parts.n * variance)).sum()
        return total / settings.members

    def row_shares(self) -> Array:
        """What each part's mean loss counts for: its weight, times its share of the rows."""
        return self.weights * [problem.n for problem in self.problems] / self.parts.n

    def pool_intercepts(self) -> None:
        """Give each part's intercept its prior, in a model where they have one."""

    def level_shifts(self, shifts: list[Any]) -> list[Any]:
        """What of each adjusted part's `level_shift` is left to the trained intercept."""
        return shifts

    def solve_covariates(self, rests: Sequence[np.ndarray], exact: bool) -> None:
        """Solve for gamma, and update any clusters' variances, given the `rests` on all rows."""
        self.pool_intercepts()
        for k in self.adjusted:
            self.covariates[k].solve(rests[k], exact=exact)
        self._contributions = self._at_starting_level()

    def covariate_contributions(self, rests: Sequence[np.ndarray], batch: Batch) -> Contributions:
        """Z gamma on the batch's rows. If the batch says so, gamma first follows the `rests`."""
        if batch.solves:
            self.pool_intercepts()
            for k in self.adjusted:
                self.covariates[k].follow(rests[k])
            self._contributions = self._at_starting_level()
        if batch.rows is None:
            return self._contributions
        pairs = zip(self._contributions, batch.rows, strict=True)
        return [None if z is None else z[:, rows] for z, rows in pairs]

    def _at_starting_level(self) -> Contributions:
        """Z gamma, shifted to the weighted mean that it started with.

        So the overall level is left to the trained intercept, as in a model with no covariates.
        The gradient along it is what keeps Adam's steps short: with that solved too, the surfaces
        follow the noise.
        """
        shifts = self.level_shifts([self.covariates[k].level_shift() for k in self.adjusted])
        contributions: list[np.ndarray | None] = [None] * len(self.problems)
        for k, shift in zip(self.adjusted, shifts, strict=True):
            contributions[k] = self.covariates[k].values - shift[:, None]
        return contributions


def family_loss(family: Family, outcome: Tensor, eta: Tensor) -> Tensor:
    """`Family.loss` in torch."""
    if not family.canonical:
        cumulant = (outcome + family.size) * (eta.exp() / family.size).log1p()
    elif family.counts:
        cumulant = eta.exp()
    else:
        cumulant = functional.softplus(eta) if family is Family.BERNOULLI else eta**2 / 2
    return cumulant - outcome * eta


def roughness(surface: Tensor) -> Tensor:
    """Mean squared second derivative along each axis of (B, grid, lags) on the unit square."""
    total = surface.new_zeros(len(surface))
    for axis in (1, 2):
        if (size := surface.shape[axis]) > 2:
            total = total + (surface.diff(n=2, dim=axis) * (size - 1) ** 2).square().mean((1, 2))
    return total

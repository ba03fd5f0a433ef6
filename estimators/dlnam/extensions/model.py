"""The definitions of the hierarchical and the multitask DLNAM, written directly in torch.

Every fast form is tested against them. Each has several parts, its groups or its outcomes, and
each part has covariate coefficients of its own, which are solved for as in `dlnam`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from dgps.families import Array
from estimators.dlnam.extensions.parts import Parts
from estimators.dlnam.model import Mixture, data_loss, detached_sum, parameter
from estimators.dlnam.nodes import Single
from estimators.dlnam.problem import Layout
from estimators.dlnam.settings import DLNAMSettings, HierarchicalSettings

Evaluate = Callable[[Mixture, int, str], Tensor]
"""A network's sum over lags on the rows of a part, (B, rows), given the part and the term."""

_FIRST_VARIANCE = 1e-5
_SOLVES_FOR_CLUSTERS = 100


class Joint(nn.Module, ABC):
    """B ensemble members, each a model of all the parts.

    `intercept` is (B,) or (parts, B). `weights` multiply the parts' log-likelihoods.
    """

    intercept: nn.Parameter

    def __init__(self, parts: Parts, settings: DLNAMSettings, rng: np.random.Generator) -> None:
        super().__init__()
        self.parts, self.settings = parts, settings
        self._shared = nn.ModuleList(
            Mixture(x.layout, settings, rng) for x in parts.networks.values()
        )
        self.problems = [part.problem for part in parts.each]
        self.linear = [
            own.start.for_members(settings.members, own.offset + own.intercept)
            for own in self.problems
        ]
        self.weights = np.ones(len(self.problems))
        self._solves = 0
        self.columns: list[Single | None] = [None] * len(self.problems)
        """Each part's covariates' contribution when they were last solved for, (B, rows)."""

    @property
    def shared(self) -> dict[str, Mixture]:
        return dict(zip(self.parts.networks, self._shared, strict=True))  # type: ignore[arg-type]

    @abstractmethod
    def summands(self, part: int, name: str) -> list[Mixture]:
        """The networks whose sum is the term `name` of a part."""

    @abstractmethod
    def level(self, part: int) -> Tensor:
        """The trained intercept of a part, (B,)."""

    @abstractmethod
    def follow(self, rests: Sequence[np.ndarray]) -> None:
        """Solve for the covariates and set `columns`, from the rest of each predictor (B, rows)."""

    def _solve(self, parts: Iterable[int], rests: Sequence[np.ndarray]) -> None:
        """Now and then, the variances of any clusters are renewed too."""
        for k in parts:
            if self.linear[k].adjustment.random and self._solves % _SOLVES_FOR_CLUSTERS == 0:
                self.linear[k].settle(rests[k], exact=False)
            self.linear[k].follow(rests[k])
        self._solves += 1

    def priors(self) -> Iterator[tuple[Tensor, Tensor | float, Tensor | float]]:
        """Each parameter that has a normal prior, with its mean and its variance."""
        return iter(())

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=self.intercept.dtype, device=self.intercept.device)

    def directly(self, net: Mixture, part: int, name: str) -> Tensor:
        term = self.problems[part].networks[name]
        return net(self.tensor(term.scaled.history), self.tensor(term.lags)).sum(-1)

    def loss(self, evaluate: Evaluate, solve: bool) -> Tensor:
        """The penalised negative log-likelihood of all parts, for a row and a member.

        If it is to `solve` for the covariates, it does that first.
        """
        bases, terms = [], []
        for k, problem in enumerate(self.problems):
            bases.append(self.level(k)[:, None] + self.tensor(problem.offset))
            pairs = [(net, name) for name in problem.networks for net in self.summands(k, name)]
            terms.append([evaluate(net, k, name) for net, name in pairs])
        if solve:
            self.follow(list(map(detached_sum, bases, terms)))
        total = self.intercept.new_zeros(())
        for own, centre, variance in self.priors():
            total = total + ((own - centre) ** 2 / variance).sum() / 2
        for k, (problem, columns) in enumerate(zip(self.problems, self.columns, strict=True)):
            base = bases[k] if columns is None else bases[k] + self.tensor(columns)
            outcome = self.tensor(problem.outcome)
            mean = data_loss(base, terms[k], outcome, problem.family, self.settings)
            total = total + self.weights[k] * problem.n * mean.sum()
        return total / (self.parts.n * self.settings.members)


class Multitask(Joint):
    """Outcome o has f(x, lag) = sum over s of mixing[o, s] * subnetwork_s(x, lag).

    So each shared network's `mixing` is (outcomes, B, S). All outcomes start alike.
    """

    def __init__(self, parts: Parts, settings: DLNAMSettings, rng: np.random.Generator) -> None:
        super().__init__(parts, settings, rng)
        levels = [np.full(settings.members, problem.intercept) for problem in self.problems]
        self.intercept = parameter(np.array(levels))
        for net in self.shared.values():
            net.mixing = nn.Parameter(net.mixing.detach().repeat(len(levels), 1, 1))

    def summands(self, part: int, name: str) -> list[Mixture]:
        net = self.shared[name]
        return [net.sharing(mixing=net.mixing[part])]

    def level(self, part: int) -> Tensor:
        return self.intercept[part]

    def follow(self, rests: Sequence[np.ndarray]) -> None:
        self._solve(adjusted := [k for k, own in enumerate(self.problems) if own.adjusted], rests)
        for k in adjusted:
            self.columns[k] = self.linear[k].at_starting_level(slice(None)).astype(np.float32)


def _deviation(layout: Layout, settings: HierarchicalSettings) -> Layout:
    sharpness = settings.deviation_exposure_log_weight, settings.deviation_lag_log_weight
    log_weights = sharpness if layout.is_surface else layout.log_weights
    return replace(layout, width=settings.deviation_width, log_weights=log_weights)


class Hierarchical(Joint):
    """Group c has f(x, lag) + sum over s of mixing[c, s] * subnetwork_cs(x, lag).

    Its mixing weights are N(0, variances[term]), and its intercept is N(alpha,
    intercept_variance). A mixing weight's variance means something only at a fixed scale of its
    subnetwork. So each other weight has a prior too, about its starting value, with the variance
    that it was drawn with.
    """

    def __init__(
        self, parts: Parts, settings: HierarchicalSettings, rng: np.random.Generator
    ) -> None:
        super().__init__(parts, settings, rng)
        self.intercept = parameter(np.zeros(settings.members))
        layouts = {name: _deviation(x.layout, settings) for name, x in parts.networks.items()}
        self.deviations = [
            {name: Mixture(layout, settings, rng) for name, layout in layouts.items()}
            for _ in parts.each
        ]
        nets = [net for own in self.deviations for net in own.values()]
        self._own = nn.ModuleList(nets)
        for net in nets:
            net.mixing.data.zero_()
            for key in net.starting_variances():
                net.register_buffer(f"starting_{key}", getattr(net, key).detach().clone(), False)
        at_one = settings.model_copy(update={"mixing_start": 1.0})
        self.drawn = {name: Mixture(layout, at_one, rng) for name, layout in layouts.items()}
        """Deviations at mixing weights of 1 that are not trained: draws from the prior."""
        self.variances = dict.fromkeys(parts.networks, _FIRST_VARIANCE)
        self.intercept_variance = 1.0
        self._levels = np.array([problem.intercept for problem in self.problems])
        self._shares = np.array([problem.information for problem in self.problems])
        self._shares /= self._shares.sum()

    def summands(self, part: int, name: str) -> list[Mixture]:
        return [self.shared[name], self.deviations[part][name]]

    def level(self, part: int) -> Tensor:
        return self.intercept + self._levels[part]

    def intercepts(self) -> Array:
        """Each group's intercept against their mean, (groups, B)."""
        found = self._levels[:, None] + [solver.coefficients[:, 0] for solver in self.linear]
        return found - found.mean(axis=0)

    def pool_intercepts(self) -> None:
        """Give each group's solver the intercepts' prior. Strata have no intercept to pool."""
        for solver, weight, own in zip(self.linear, self.weights, self.intercepts(), strict=True):
            if not solver.adjustment.has_strata:
                solver.penalty[0] = 1 / (weight * self.intercept_variance)
                solver.centre = solver.coefficients[:, 0] - own

    def follow(self, rests: Sequence[np.ndarray]) -> None:
        """As in `dlnam`, the level of all groups together is left to the trained intercept."""
        self.pool_intercepts()
        self._solve(range(len(rests)), rests)
        shift = self._shares @ [solver.level_shift() for solver in self.linear]
        self.columns = [(own.values - shift[:, None]).astype(np.float32) for own in self.linear]

    def priors(self) -> Iterator[tuple[Tensor, Tensor | float, Tensor | float]]:
        for deviations in self.deviations:
            for name, net in deviations.items():
                for key, variance in net.starting_variances().items():
                    yield getattr(net, key), getattr(net, f"starting_{key}"), variance
                yield net.mixing, 0.0, self.variances[name]

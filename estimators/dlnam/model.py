"""The definition of DLNAM, written directly in torch. Every fast form is tested against it.

Parameters are stacked along two leading axes, B ensemble members and S subnetworks.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dgps import Family
from estimators.dlnam.problem import Layout, Problem
from estimators.dlnam.settings import DLNAMSettings

ROUGHNESS_GRID = 64

ACTIVATIONS = {
    "mish": functional.mish,
    "silu": functional.silu,
    "capped-relu": lambda z: functional.hardtanh(z, 0.0, 1.0),
}


def parameter(values: np.ndarray) -> nn.Parameter:
    return nn.Parameter(torch.tensor(values, dtype=torch.float32))


@dataclass(frozen=True)
class Masks:
    """One step's dropout, as factors of mean 1: units (layers, B, S, 1, lags, d), nets (B, S)."""

    units: Tensor | None = None
    nets: Tensor | None = None


NO_DROPOUT = Masks()


class Mixture(nn.Module):
    """f(x, lag) = sum over s of mixing[s] * subnetwork_s(x, lag), for each member."""

    def __init__(self, layout: Layout, settings: DLNAMSettings, rng: np.random.Generator) -> None:
        super().__init__()
        self.layout = layout
        self.activate = ACTIVATIONS[layout.activation]
        nets, d, p = (settings.members, settings.subnetworks), layout.width, len(layout.log_weights)

        def dense(fan_in: int, *shape: int) -> nn.Parameter:
            return parameter(rng.uniform(-1, 1, (*nets, *shape)) / np.sqrt(fan_in))

        if layout.input_layer == "linear":
            self.input_weight, self.input_bias = dense(p, p, d), dense(p, 1, d)
        else:
            means = np.repeat(np.array(layout.log_weights)[:, None], d, axis=1)
            if layout.input_layer == "concat":
                means = np.where(np.arange(d) < self.split, means[:1], means[1:])
            locations = (p, 1) if layout.input_layer == "shared-bias" else means.shape
            self.input_weight = parameter(rng.normal(means, 0.5, (*nets, *means.shape)))
            self.input_bias = parameter(rng.uniform(0, 1, (*nets, *locations)))
        self.hidden_weight = dense(d, layout.hidden_layers, d, d)
        self.hidden_bias = dense(d, layout.hidden_layers, d)
        self.output_weight, self.output_bias = dense(d, d), dense(d)
        start = settings.mixing_start
        self.mixing = parameter(rng.normal(0, 0.1, nets) if start is None else np.full(nets, start))

    def sharing(self, **changed: Tensor) -> "Mixture":
        """A network with these very parameters, but for the `changed` ones."""
        other = copy.copy(self)
        other._parameters = self._parameters | changed  # type: ignore[assignment]
        return other

    def starting_variances(self) -> dict[str, float]:
        """The variance with which each kind of parameter is drawn, but for the mixing weights."""
        inputs, dense = 1 / (3 * len(self.layout.log_weights)), 1 / (3 * self.layout.width)
        first = (inputs, inputs) if self.layout.input_layer == "linear" else (0.5**2, 1 / 12)
        later = ("hidden_weight", "hidden_bias", "output_weight", "output_bias")
        return {"input_weight": first[0], "input_bias": first[1]} | dict.fromkeys(later, dense)

    @property
    def split(self) -> int:
        """In the concatenated layer, this many units read the exposure and the rest the lag."""
        return (self.layout.width + 1) // 2

    def input_map(self, points: Tensor) -> Tensor:
        """The first layer before its activation: points (P, inputs) to (B, S, P, d).

        An ExU unit is exp(w) (z - b), summed over the inputs z that it reads.
        """
        weight, bias = self.input_weight, self.input_bias
        if self.layout.input_layer == "linear":
            return points @ weight + bias
        if self.layout.input_layer == "concat":
            reads = (torch.arange(self.layout.width, device=points.device) >= self.split).long()
            return weight.exp() * (points[:, reads] - bias)
        return points @ weight.exp() - (weight.exp() * bias).sum(2, keepdim=True)

    def points(self, values: Tensor, lags: Tensor) -> Tensor:
        """Network inputs (N * lags, inputs), from values (N, lags) or (N, 1)."""
        pairs = torch.stack(torch.broadcast_tensors(values, lags), dim=-1).flatten(0, 1)
        return pairs[:, : len(self.layout.log_weights)]

    def features(self, values: Tensor, lags: Tensor, masks: Masks = NO_DROPOUT) -> Tensor:
        """The last hidden layer, (B, S, N, lags, d)."""
        z = self.input_map(self.points(values, lags))
        for layer in range(self.layout.hidden_layers + 1):
            h = self.activate(z).unflatten(2, (len(values), len(lags)))
            if masks.units is not None:
                h = h * masks.units[layer]
            if layer < self.layout.hidden_layers:
                z = h.flatten(2, 3) @ self.hidden_weight[:, :, layer]
                z = z + self.hidden_bias[:, :, layer, None]
        return h

    def subnetworks(self, features: Tensor, masks: Masks = NO_DROPOUT) -> Tensor:
        """Each subnetwork's weighted share of f, (B, S, N, lags)."""
        outputs = (features.flatten(2, 3) @ self.output_weight[..., None])[..., 0]
        mixing = self.mixing if masks.nets is None else self.mixing * masks.nets
        shares = mixing[..., None] * (outputs + self.output_bias[..., None])
        return shares.unflatten(2, features.shape[2:4])

    def forward(self, values: Tensor, lags: Tensor, masks: Masks = NO_DROPOUT) -> Tensor:
        """f, (B, N, lags)."""
        return self.subnetworks(self.features(values, lags, masks), masks).sum(1)


class Ensemble(nn.Module):
    """B complete additive models: an intercept, network terms and the covariates' columns.

    The columns' coefficients are not trained by gradient steps, which could not take them far
    enough. `linear` holds them at the maximum of the likelihood given the networks.
    """

    def __init__(self, problem: Problem, settings: DLNAMSettings, rng: np.random.Generator) -> None:
        super().__init__()
        self.intercept = parameter(np.full(settings.members, problem.intercept))
        self._networks = nn.ModuleList(
            Mixture(term.layout, settings, rng) for term in problem.networks.values()
        )
        self.linear = problem.start.for_members(
            settings.members, problem.offset + problem.intercept
        )
        # Users' names need not be valid attribute names, so torch holds the terms by position.
        self._names = tuple(problem.networks)

    @property
    def networks(self) -> dict[str, Mixture]:
        return dict(zip(self._names, self._networks, strict=True))  # type: ignore[arg-type]

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=self.intercept.dtype, device=self.intercept.device)

    def terms(
        self, problem: Problem, rows: np.ndarray, masks: Mapping[str, Masks]
    ) -> Iterator[Tensor]:
        """Each network term's contribution to the predictor, (B, rows)."""
        for name, term in problem.networks.items():
            history, lags = self.tensor(term.scaled.history[rows]), self.tensor(term.lags)
            yield self.networks[name](history, lags, masks.get(name, NO_DROPOUT)).sum(-1)

    def linear_part(self, rest: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        """The columns' contribution to the predictor, given the `rest` of it; both (B, rows).

        On all rows the coefficients are solved first. A minibatch is too small for that, so it
        uses those from the start of its epoch.

        The overall level stays where it started, and is left to the trained intercept as in a
        model with no covariates. The gradient along it is what keeps Adam's steps short: with
        that solved too, the surfaces follow the noise.
        """
        whole = rows is None or len(rows) == len(self.linear.outcome)
        if whole:
            self.linear.follow(rest)
        return self.linear.at_starting_level(slice(None) if whole else rows)

    def loss(
        self,
        problem: Problem,
        settings: DLNAMSettings,
        rows: np.ndarray,
        masks: Mapping[str, Masks],
    ) -> Tensor:
        """The mean over members of the penalised mean negative log-likelihood."""
        terms = list(self.terms(problem, rows, masks))
        outcome, offset = self.tensor(problem.outcome[rows]), self.tensor(problem.offset[rows])
        base = self.intercept[:, None] + offset
        if problem.adjusted:
            base = base + self.tensor(self.linear_part(detached_sum(base, terms), rows))
        loss = data_loss(base, terms, outcome, problem.family, settings)
        for name, term in problem.networks.items():
            if settings.roughness and term.layout.is_surface:
                grid = self.tensor(np.linspace(0, 1, ROUGHNESS_GRID)[:, None])
                net, lags = self.networks[name], self.tensor(term.lags)
                surface = net(grid, lags, masks.get(name, NO_DROPOUT))
                loss = loss + settings.roughness * roughness(surface)
        return loss.mean()


def detached_sum(base: Tensor, terms: list[Tensor]) -> np.ndarray:
    """Their sum as an array. No gradient need pass through coefficients at their optimum."""
    return (base + torch.stack(terms).sum(0)).detach().cpu().numpy()


def data_loss(
    base: Tensor, terms: list[Tensor], outcome: Tensor, family: Family, settings: DLNAMSettings
) -> Tensor:
    """mean(b(eta) - y eta) + output_penalty * mean over terms of mean(term^2), per member.

    eta = base + the sum of the terms; all are (B, rows).
    """
    stacked = torch.stack(terms)
    eta = base + stacked.sum(0)
    if family.counts:
        cumulant = eta.exp()
    else:
        cumulant = functional.softplus(eta) if family is Family.BERNOULLI else eta**2 / 2
    penalty = settings.output_penalty * stacked.square().mean((0, 2))
    return (cumulant - outcome * eta).mean(-1) + penalty


def roughness(surface: Tensor) -> Tensor:
    """Mean squared second derivative along each axis of (B, grid, lags) on the unit square."""
    total = surface.new_zeros(len(surface))
    for axis in (1, 2):
        if (size := surface.shape[axis]) > 2:
            total = total + (surface.diff(n=2, dim=axis) * (size - 1) ** 2).square().mean((1, 2))
    return total

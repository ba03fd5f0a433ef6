"""Training by autograd on any torch device: directly, or on interpolation nodes."""

import copy
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from estimators.dlnam.model import (
    NO_DROPOUT,
    ROUGHNESS_GRID,
    Ensemble,
    Masks,
    Mixture,
    data_loss,
    detached_sum,
    roughness,
)
from estimators.dlnam.nodes import ORDER, Interpolation, interpolation_matrix
from estimators.dlnam.problem import Problem
from estimators.dlnam.schedule import Batch
from estimators.dlnam.settings import DLNAMSettings


def grid_features(net: Mixture, values: Tensor, lags: Tensor, masks: Masks = NO_DROPOUT) -> Tensor:
    """`net.features` at every pair of values (G,) and lags.

    Under the concatenated layer the hidden layer's input is a(value) + b(lag), so its matrix
    product is needed on G + lags points only.
    """
    if net.layout.input_layer != "concat" or masks.units is not None:
        return net.features(values[:, None], lags, masks)
    margins = []
    for points, units in ((values, slice(net.split)), (lags, slice(net.split, None))):
        z = net.input_weight[..., units].exp() * (points[:, None] - net.input_bias[..., units])
        margins.append(net.activate(z) @ net.hidden_weight[:, :, 0, units])
    return net.activate(margins[0][:, :, :, None] + (margins[1] + net.hidden_bias)[:, :, None])


class AutogradForm:
    """R fits as one ensemble of R * B members, each fit with its own data and its own clipping."""

    def __init__(
        self,
        models: Sequence[Ensemble],
        problems: Sequence[Problem],
        settings: DLNAMSettings,
        device: str,
    ) -> None:
        self.models, self.problems, self.settings = models, problems, settings
        self.model = copy.deepcopy(models[0], {id(models[0].linear): models[0].linear})
        for joint, *parts in zip(*(m.parameters() for m in (self.model, *models)), strict=True):
            joint.data = torch.cat([part.data for part in parts])
        self.model.to(device)
        self.parameters: list[nn.Parameter] = [p for p in self.model.parameters() if p.numel()]
        self.optimiser = torch.optim.AdamW(self.parameters, weight_decay=settings.weight_decay)
        self.nodes: dict[str, int] = {}

    def loss(self, batches: Sequence[Batch]) -> Tensor:
        """The sum of the fits' losses. This direct form takes one fit."""
        (problem,), (batch,) = self.problems, batches
        rows = np.arange(problem.n) if batch.rows is None else batch.rows
        return self.model.loss(problem, self.settings, rows, self.masks(batches))

    def masks(self, batches: Sequence[Batch]) -> dict[str, Masks]:
        def join(arrays: Sequence[np.ndarray | None], axis: int) -> Tensor | None:
            present = [array for array in arrays if array is not None]
            return self.model.tensor(np.concatenate(present, axis)) if present else None

        return {
            name: Masks(
                join([batch.units.get(name) for batch in batches], 1),
                join([batch.nets.get(name) for batch in batches], 0),
            )
            for name in self.problems[0].networks
        }

    def gradients(self, batches: Sequence[Batch]) -> None:
        self.optimiser.zero_grad()
        self.loss(batches).backward()

    def update(self, rate: float) -> None:
        grads = [p.grad.view(len(self.models), -1) for p in self.parameters if p.grad is not None]
        norms = torch.stack([grad.square().sum(1) for grad in grads]).sum(0).sqrt()
        factors = (self.settings.clip / (norms + 1e-6)).clamp(max=1.0)
        for grad in grads:
            grad *= factors[:, None]
        self.optimiser.param_groups[0]["lr"] = rate
        self.optimiser.step()

    def sizes(self) -> list[tuple[int, ...]]:
        terms = self.problems[0].networks
        return [(count, count, len(terms[name].lags)) for name, count in self.nodes.items()]

    def refine(self, last: bool) -> None:
        """These forms keep the nodes that they start with."""

    def finish(self) -> None:
        for joint, *parts in zip(
            *(m.parameters() for m in (self.model, *self.models)), strict=True
        ):
            for part, values in zip(parts, joint.data.cpu().split(len(parts[0])), strict=True):
                part.data = values.clone()


class NodeSums:
    """One network term's interpolation, stacked over the R fits."""

    def __init__(
        self,
        name: str,
        problems: Sequence[Problem],
        count: int,
        tensor: Callable[[np.ndarray], Tensor],
    ) -> None:
        terms = [problem.networks[name] for problem in problems]
        span = np.array([[t.scaled.series.min(), t.scaled.series.max()] for t in terms]).ravel()
        schemes = [Interpolation.spline(term.scaled.series, count, span) for term in terms]
        self.nodes, self.lags = tensor(schemes[0].nodes), tensor(terms[0].lags)
        self.to_coefficients = tensor(schemes[0].to_coefficients)
        self.to_grid = tensor(interpolation_matrix(count, np.linspace(0, 1, ROUGHNESS_GRID)))
        lags = len(self.lags)
        pairs = [(s, term.scaled.positions) for s, term in zip(schemes, terms, strict=True)]
        first = np.stack([(s.first[at] + r * s.size) for r, (s, at) in enumerate(pairs)])
        self.cells = torch.tensor(first * lags + np.arange(lags), device=self.nodes.device)
        self.weights = tensor(np.stack([scheme.weights[at] for scheme, at in pairs]))

    def contribution(self, table: Tensor, rows: tuple[Tensor | slice, ...]) -> Tensor:
        """From the table (R * B, G, lags) to the sum over lags for each row, (R * B, rows)."""
        cells, weights = self.cells[rows], self.weights[rows]
        coefficients = (self.to_coefficients @ table).unflatten(0, (len(cells), -1))
        by_member = coefficients.transpose(0, 1).flatten(1)
        reach = cells[..., None] + len(self.lags) * torch.arange(ORDER, device=cells.device)
        read = by_member.index_select(1, reach.flatten()).unflatten(1, reach.shape)
        return (read * weights).sum((-1, -2)).transpose(0, 1).flatten(0, 1)


class NodeForm(AutogradForm):
    """The networks are evaluated at nodes, and the predictor is interpolated from them."""

    def __init__(
        self,
        models: Sequence[Ensemble],
        problems: Sequence[Problem],
        settings: DLNAMSettings,
        device: str,
        nodes: Mapping[str, int],
    ) -> None:
        super().__init__(models, problems, settings, device)
        self.nodes = dict(nodes)
        self.terms = {
            name: NodeSums(name, problems, nodes[name], self.model.tensor) for name in nodes
        }
        tensor = self.model.tensor
        self.outcome = tensor(np.stack([problem.outcome for problem in problems]))
        self.offset = tensor(np.stack([problem.offset for problem in problems]))

    def loss(self, batches: Sequence[Batch]) -> Tensor:
        settings, device = self.settings, self.outcome.device
        rows: tuple[Tensor | slice, ...] = (slice(None),)
        if chosen := [batch.rows for batch in batches if batch.rows is not None]:
            fits = torch.arange(len(batches), device=device)[:, None]
            rows = (fits, torch.tensor(np.stack(chosen), device=device))

        def per_member(per_fit: Tensor) -> Tensor:
            return per_fit[rows].repeat_interleave(settings.members, dim=0)

        terms, penalty = [], torch.zeros((), device=device)
        for name, masks in self.masks(batches).items():
            net, term = self.model.networks[name], self.terms[name]
            table = net.subnetworks(grid_features(net, term.nodes, term.lags, masks), masks).sum(1)
            terms.append(term.contribution(table, rows))
            if settings.roughness and net.layout.is_surface:
                penalty = penalty + settings.roughness * roughness(term.to_grid @ table)
        base = self.model.intercept[:, None] + per_member(self.offset)
        if self.problems[0].adjusted:
            rests = np.split(detached_sum(base, terms), len(batches))
            each = zip(self.models, rests, batches, strict=True)
            base = base + self.model.tensor(
                np.concatenate([model.linear_part(rest, batch.rows) for model, rest, batch in each])
            )
        loss = data_loss(base, terms, per_member(self.outcome), self.problems[0].family, settings)
        return (loss + penalty).sum() / settings.members

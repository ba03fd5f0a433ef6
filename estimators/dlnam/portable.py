"""Training by autograd on any torch device: directly, or on interpolation nodes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from estimators.dlnam.model import ROUGHNESS_GRID, Contributions, Evaluated, Model
from estimators.dlnam.network import NO_DROPOUT, Masks, Mixture
from estimators.dlnam.nodes import ORDER, Interpolation, interpolation_matrix
from estimators.dlnam.problem import NetworkInput
from estimators.dlnam.schedule import Batch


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
    """Trains a copy of the `models`, which `finish` brings back.

    R plain fits become one ensemble of R * B members, each fit with its own data and its own
    clipping. This direct form takes only one fit.
    """

    def __init__(self, models: Sequence[Model], device: str) -> None:
        self.models, self.settings = models, models[0].settings
        self.model = models[0].copy_of_parameters()
        for joint, *fits in zip(*(m.parameters() for m in (self.model, *models)), strict=True):
            joint.data = torch.cat([parameter.data for parameter in fits])
        self.model.to(device)
        self.parameters: list[nn.Parameter] = [p for p in self.model.parameters() if p.numel()]
        self.optimiser = torch.optim.AdamW(self.parameters, weight_decay=self.settings.weight_decay)
        self.nodes: dict[str, int] = {}

    def evaluate(
        self, part: int, batches: Sequence[Batch], masks: Mapping[str, Masks]
    ) -> Evaluated:
        (batch,) = batches
        return self.model.evaluate(part, batch.rows_of(part), masks)

    def _covariates(self, batches: Sequence[Batch], rests: list[np.ndarray]) -> Contributions:
        by_fit = zip(*(np.split(rest, len(batches)) for rest in rests), strict=True)
        fits = zip(self.models, by_fit, batches, strict=True)
        solved = (model.covariate_contributions(rest, batch) for model, rest, batch in fits)
        return [None if z[0] is None else np.concatenate(z) for z in zip(*solved, strict=True)]

    def loss(self, batches: Sequence[Batch]) -> Tensor:
        """The sum of the fits' losses."""
        masks = self.masks(batches)
        parts = [self.evaluate(k, batches, masks) for k in range(len(self.model.problems))]
        return self.model.loss(parts, partial(self._covariates, batches))

    def masks(self, batches: Sequence[Batch]) -> dict[str, Masks]:
        def join(arrays: Sequence[np.ndarray | None], axis: int) -> Tensor | None:
            present = [array for array in arrays if array is not None]
            return self.model.tensor(np.concatenate(present, axis)) if present else None

        return {
            name: Masks(
                join([batch.units.get(name) for batch in batches], 1),
                join([batch.nets.get(name) for batch in batches], 0),
            )
            for name in self.model.parts.networks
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
        terms = self.model.parts.networks
        return [(count, count, len(terms[name].lags)) for name, count in self.nodes.items()]

    def refine(self, last: bool) -> None:
        """These forms keep the nodes that they start with."""

    def read_priors(self) -> None:
        """The copy shares the model's weights and prior variances."""

    def finish(self) -> None:
        for joint, *fits in zip(*(m.parameters() for m in (self.model, *self.models)), strict=True):
            for parameter, values in zip(fits, joint.data.cpu().split(len(fits[0])), strict=True):
                parameter.data = values.clone()


class NodeSums:
    """One term's interpolation to the rows of one part, stacked over the R fits.

    There are `count` nodes, from the least to the greatest of `span`.
    """

    def __init__(
        self,
        terms: Sequence[NetworkInput],
        count: int,
        span: np.ndarray,
        tensor: Callable[[np.ndarray], Tensor],
    ) -> None:
        schemes = [Interpolation.spline(term.scaled.series, count, span) for term in terms]
        self.nodes, self.lags = tensor(schemes[0].nodes), tensor(terms[0].lags)
        self.to_coefficients = tensor(schemes[0].to_coefficients)
        self.to_grid = tensor(interpolation_matrix(count, np.linspace(0, 1, ROUGHNESS_GRID)))
        lags = len(self.lags)
        pairs = [(s, term.scaled.positions) for s, term in zip(schemes, terms, strict=True)]
        first = np.stack([(s.first[at] + r * s.size) for r, (s, at) in enumerate(pairs)])
        self.cells = torch.tensor(first * lags + np.arange(lags), device=self.nodes.device)
        self.weights = tensor(np.stack([scheme.weights[at] for scheme, at in pairs]))

    def table(self, net: Mixture, masks: Masks) -> Tensor:
        """A network at the nodes, (R * B, nodes, lags)."""
        return net.subnetworks(grid_features(net, self.nodes, self.lags, masks), masks).sum(1)

    def contribution(self, table: Tensor, rows: tuple[Tensor | slice, ...]) -> Tensor:
        """From a `table` to the sum over lags for each row, (R * B, rows)."""
        cells, weights = self.cells[rows], self.weights[rows]
        coefficients = (self.to_coefficients @ table).unflatten(0, (len(cells), -1))
        by_member = coefficients.transpose(0, 1).flatten(1)
        reach = cells[..., None] + len(self.lags) * torch.arange(ORDER, device=cells.device)
        read = by_member.index_select(1, reach.flatten()).unflatten(1, reach.shape)
        return (read * weights).sum((-1, -2)).transpose(0, 1).flatten(0, 1)


class NodeForm(AutogradForm):
    """The networks are evaluated at nodes, and the predictor is interpolated from them."""

    def __init__(self, models: Sequence[Model], device: str, nodes: Mapping[str, int]) -> None:
        super().__init__(models, device)
        self.nodes, tensor = dict(nodes), self.model.tensor
        by_part = list(zip(*(model.problems for model in models), strict=True))
        self.outcomes = [tensor(np.stack([fit.outcome for fit in fits])) for fits in by_part]
        self.offsets = [tensor(np.stack([fit.offset for fit in fits])) for fits in by_part]
        self.sums: dict[tuple[int, str], NodeSums] = {}
        for name, count in nodes.items():
            series = [model.parts.networks[name].scaled.series for model in models]
            span = np.array([[x.min(), x.max()] for x in series]).ravel()
            for part, fits in enumerate(by_part):
                terms = [fit.networks[name] for fit in fits]
                self.sums[part, name] = NodeSums(terms, count, span, tensor)

    def evaluate(
        self, part: int, batches: Sequence[Batch], masks: Mapping[str, Masks]
    ) -> Evaluated:
        device, terms, surfaces = self.outcomes[part].device, [], []
        rows: tuple[Tensor | slice, ...] = (slice(None),)
        if chosen := [batch.rows[part] for batch in batches if batch.rows is not None]:
            fits = torch.arange(len(batches), device=device)[:, None]
            rows = (fits, torch.tensor(np.stack(chosen), device=device))
        for name, inputs in self.model.parts.networks.items():
            sums = self.sums[part, name]
            table = self.model.term(part, name, masks, sums.table)
            terms.append(sums.contribution(table, rows))
            if self.settings.roughness and inputs.layout.is_surface:
                surfaces.append(sums.to_grid @ table)
        outcome, offset = (
            by_part[part][rows].repeat_interleave(self.settings.members, dim=0)
            for by_part in (self.outcomes, self.offsets)
        )
        return Evaluated(outcome, offset, terms, surfaces)

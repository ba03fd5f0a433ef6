"""Training by autograd on any torch device: directly, or on interpolation nodes."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from estimators.dlnam.model import Evaluated, Model
from estimators.dlnam.network import Masks
from estimators.dlnam.node_sums import NodeSums
from estimators.dlnam.on_device import DeviceCovariates, fits_on_device
from estimators.dlnam.schedule import Batch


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
        self._follows_on_device = device != "cpu" and fits_on_device(models)
        self._on_device: DeviceCovariates | None = None

    def evaluate(
        self, part: int, batches: Sequence[Batch], masks: Mapping[str, Masks]
    ) -> Evaluated:
        (batch,) = batches
        return self.model.evaluate(part, batch.rows_of(part), masks)

    def _covariates(self, batches: Sequence[Batch], rests: list[Tensor]) -> list[Tensor | None]:
        solves = any(batch.solves for batch in batches)
        if self._follows_on_device and batches[0].rows is None:
            self._on_device = self._on_device or DeviceCovariates(self.models, self.model.tensor)
            return self._on_device.contributions(rests, solves)
        on_host = [np.split(rest.cpu().numpy(), len(batches)) for rest in rests if solves]
        solved = (
            model.covariate_contributions([by_fit[r] for by_fit in on_host], batch)
            for r, (model, batch) in enumerate(zip(self.models, batches, strict=True))
        )
        by_part = zip(*solved, strict=True)
        return [None if z[0] is None else self.model.tensor(np.concatenate(z)) for z in by_part]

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

    def clip(self) -> None:
        grads = [p.grad.view(len(self.models), -1) for p in self.parameters if p.grad is not None]
        norms = torch.stack([grad.square().sum(1) for grad in grads]).sum(0).sqrt()
        factors = (self.settings.clip / (norms + 1e-6)).clamp(max=1.0)
        for grad in grads:
            grad *= factors[:, None]

    def update(self, rate: float) -> None:
        self.clip()
        self.optimiser.param_groups[0]["lr"] = rate
        self.optimiser.step()

    def step(self, batches: Sequence[Batch], rate: float) -> None:
        self.gradients(batches)
        self.update(rate)

    def sizes(self) -> list[tuple[int, ...]]:
        terms = self.model.parts.networks
        return [(count, count, len(terms[name].lags)) for name, count in self.nodes.items()]

    def refine(self, last: bool) -> None:
        """These forms keep the nodes that they start with."""

    def read_priors(self) -> None:
        """The copy shares the model's weights and prior variances."""

    def finish(self) -> None:
        if self._on_device:
            self._on_device.finish()
            self._on_device = None
        for joint, *fits in zip(*(m.parameters() for m in (self.model, *self.models)), strict=True):
            for parameter, values in zip(fits, joint.data.cpu().split(len(fits[0])), strict=True):
                parameter.data = values.clone()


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

"""DLNAM's networks, written directly in torch.

Parameters are stacked along two leading axes, B ensemble members and S subnetworks.
"""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from estimators.dlnam.problem import Layout
from estimators.dlnam.settings import DLNAMSettings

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

"""A surface as a linear function of all its parameters, about their trained values.

Under an isotropic prior that is a Gaussian process with the kernel K = J J', for the Jacobian J of
the surface at the nodes. Any Z with Z Z' = K can stand for J, and Z has a few hundred columns
where J has 50,000.
"""

import math

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from dgps.families import Array
from estimators.dlnam.cpu.terms import row_sums
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Interpolation, interpolation_matrix
from estimators.dlnam.problem import NetworkInput
from estimators.dlnam.settings import MAX_KERNEL

_LOST_VARIANCE = 0.03
"""The most prior variance that Z leaves out of a sum over lags, in units of the intercept's."""


def _input_slopes(net: Mixture, points: Tensor, z: Tensor, delta: Tensor) -> list[Tensor]:
    """df/d(input layer's parameters) from delta = df/dz, as blocks (B, S, points, parameters)."""
    layer, weight = net.layout.input_layer, net.input_weight.exp()
    if layer == "concat":
        return [delta * z, delta * weight]
    if layer == "linear":
        return [delta, *(delta * column[:, None] for column in points.T)]
    blocks = []
    for k, column in enumerate(points.T):
        by_bias = delta * weight[:, :, k, None]
        blocks.append(by_bias * (column[:, None] - net.input_bias[:, :, k, None]))
        blocks.append(by_bias.sum(-1, keepdim=True) if layer == "shared-bias" else by_bias)
    return blocks


def kernels(
    net: Mixture, values: Array, lags: Array, scales: tuple[float, float] = (1.0, 1.0)
) -> list[Array]:
    """Each member's K = J J' over all pairs of values and lags, (pairs, pairs).

    A dense layer with inputs h and delta = df/d(its outputs) adds (delta delta') * (h h' + 1),
    elementwise, so its Jacobian is never formed. The other layers' Jacobians are narrow.

    `scales` are the prior standard deviations of an ExU layer's log-weights and locations, as
    multiples of the other parameters'.
    """
    as_tensor = net.mixing.new_tensor
    points = net.points(as_tensor(values)[:, None], as_tensor(lags))
    z, h = [net.input_map(points)], []
    for layer in range(net.layout.hidden_layers):
        h.append(net.activate(z[-1]))
        z.append(h[-1] @ net.hidden_weight[:, :, layer] + net.hidden_bias[:, :, layer, None])
    last, mixing = net.activate(z[-1]), net.mixing[..., None, None]
    output = last @ net.output_weight[..., None] + net.output_bias[..., None, None]
    deltas = torch.autograd.grad((mixing * output).sum(), z)

    def gram(columns: Tensor) -> Array:
        matrix = columns.detach().double().numpy()
        return matrix @ matrix.T

    with torch.no_grad():
        blocks = [output, mixing * last, mixing.expand_as(output)]
        first = _input_slopes(net, points, z[0], deltas[0])
        blocks += [scales[k % 2] * block for k, block in enumerate(first)]
        narrow = torch.cat(blocks, dim=-1)
    by_member = [gram(member.transpose(0, 1).flatten(1)) for member in narrow]
    for inputs, delta in zip(h, deltas[1:], strict=True):
        inputs = torch.cat([inputs, torch.ones_like(output)], dim=-1)
        for member, subnetwork in np.ndindex(*net.mixing.shape):
            by_member[member] += gram(delta[member, subnetwork]) * gram(inputs[member, subnetwork])
    return by_member


class LinearisedSurface:
    """A surface as a linear function of all its parameters.

    The nodes cover the data and `span`, in scaled values, as densely as `count` cover the data.

    `information` is the sum of the working weights over the prior precision. `scales` are as in
    `kernels`.
    """

    def __init__(
        self,
        net: Mixture,
        term: NetworkInput,
        count: int,
        span: Array,
        information: float,
        scales: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        self.term, lags = term, len(term.lags)
        self.count = math.ceil(count * np.ptp(span))
        if self.count * lags > MAX_KERNEL:
            raise ValueError(
                f"the linearised interval needs {self.count} nodes by {lags} lags, more than the "
                f"limit of {MAX_KERNEL:,} points; keep the grid nearer the data"
            )
        self.scheme = Interpolation.spline(term.scaled.series, self.count, span)
        tolerance = _LOST_VARIANCE / (information * lags**2)
        self.roots = []
        for kernel in kernels(net, self.scheme.nodes, term.lags, scales):
            factor, pivots, rank, _ = linalg.lapack.dpstrf(kernel.T, tol=tolerance, lower=True)
            root = np.zeros((len(kernel), max(rank, 1)), dtype=np.float32)
            root[pivots - 1, :rank] = np.tril(factor[:, :rank])
            self.roots.append(root.reshape(self.count, lags, -1))

    def basis(self, member: int, total_weight: float) -> Array:
        return np.eye(self.roots[member].shape[-1])

    def rows(self, member: int, basis: Array, rows: slice | np.ndarray) -> np.ndarray:
        return row_sums(self.roots[member], self.scheme, self.term.scaled.ends[rows])

    def _differences(self, values: Array, reference: float) -> np.ndarray:
        """The matrix from a function at the nodes to its contrasts at `values` with `reference`.

        Beyond the nodes the surface goes on in a straight line, as the networks come to.
        """
        scaled = self.term.scale(np.r_[values, reference])
        nodes = self.scheme.nodes
        places = (scaled - nodes[0]) / np.ptp(nodes)
        weights = interpolation_matrix(self.count, places.clip(0, 1))
        for beyond, pair in ((-places, [0, 1]), (places - 1, [-1, -2])):
            weights[:, pair] += np.outer(beyond.clip(min=0) * (self.count - 1), [1, -1])
        return (weights[:-1] - weights[-1]).astype(np.float32)

    def slopes(self, values: Array, reference: float) -> list[np.ndarray]:
        """Each member's Z (values, lags, r), less Z at the reference."""
        differences = self._differences(values, reference)
        return [np.tensordot(differences, root, 1) for root in self.roots]

    def _at_nodes(self, member: int, coefficients: Array) -> Array:
        return self.roots[member] @ coefficients[: self.roots[member].shape[-1]]

    def surface(self, member: int, coefficients: Array, values: Array, reference: float) -> Array:
        """A member's `slopes` times the first of these coefficients, (values, lags)."""
        return self._differences(values, reference) @ self._at_nodes(member, coefficients)

    def predictor(self, member: int, coefficients: Array, rows: np.ndarray) -> Array:
        """A member's `rows` times the first of these coefficients, (rows,)."""
        table = self._at_nodes(member, coefficients)[..., None]
        return row_sums(table, self.scheme, self.term.scaled.ends[rows])[:, 0].astype(np.float64)

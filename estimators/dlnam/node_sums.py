"""In torch: from a network at its nodes to each row's sum over lags."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from estimators.dlnam.model import ROUGHNESS_GRID
from estimators.dlnam.network import NO_DROPOUT, Masks, Mixture
from estimators.dlnam.nodes import ORDER, Interpolation, interpolation_matrix
from estimators.dlnam.problem import NetworkInput

_MOST_NUMBERS = 100_000_000
"""Of the dense matrix from spline coefficients to the series' values."""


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


def network_table(net: Mixture, nodes: Tensor, lags: Tensor, masks: Masks) -> Tensor:
    """A network at the nodes, (R * B, nodes, lags). It is nearly all of a step's arithmetic."""
    return net.subnetworks(grid_features(net, nodes, lags, masks), masks).sum(1)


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
        self.exposures, self.tensor = [term.scaled for term in terms], tensor
        self.schemes = [Interpolation.spline(x.series, count, span) for x in self.exposures]
        self.nodes, self.lags = tensor(self.schemes[0].nodes), tensor(terms[0].lags)
        self.to_coefficients = tensor(self.schemes[0].to_coefficients)
        self.to_grid = tensor(interpolation_matrix(count, np.linspace(0, 1, ROUGHNESS_GRID)))
        values = max(len(x.series) for x in self.exposures)
        self.shape = (len(terms), self.schemes[0].size, values)
        self.at_nodes: Callable[[Mixture, Tensor, Tensor, Masks], Tensor] = network_table

    def table(self, net: Mixture, masks: Masks) -> Tensor:
        return self.at_nodes(net, self.nodes, self.lags, masks)

    def contribution(self, table: Tensor, rows: tuple[Tensor | slice, ...]) -> Tensor:
        """From a `table` to the sum over lags for each row, (R * B, rows)."""
        coefficients = (self.to_coefficients @ table).unflatten(0, (len(self.schemes), -1))
        if isinstance(rows[0], slice) and np.prod(self.shape) <= _MOST_NUMBERS:
            return self._by_product(coefficients).flatten(0, 1)
        return self._by_index(coefficients, rows).flatten(0, 1)

    @cached_property
    def _basis(self) -> tuple[Tensor, Tensor | slice]:
        """The splines at each fit's values, (R, coefficients, values); and its rows' ends."""
        basis = np.zeros(self.shape, np.float32)
        for splines, scheme in zip(basis, self.schemes, strict=True):
            positions = np.arange(len(scheme.first))[:, None]
            splines[scheme.first[:, None] + np.arange(ORDER), positions] = scheme.weights
        ends = np.stack([x.ends for x in self.exposures])
        if (ends == ends[0, 0] + np.arange(ends.shape[1])).all():
            return self.tensor(basis), slice(ends[0, 0], ends[0, -1] + 1)
        return self.tensor(basis), torch.tensor(ends[:, None], device=self.nodes.device)

    def _by_product(self, coefficients: Tensor) -> Tensor:
        """By dense algebra, which a GPU does quickly and deterministically."""
        (basis, ends), (_, members, _, lags) = self._basis, coefficients.shape
        by_lag = (coefficients.mT.flatten(1, 2) @ basis).unflatten(1, (members, lags))
        # Read back with one column fewer, the padded row of each lag moves along by that lag.
        flat = functional.pad(by_lag, (0, lags)).flatten(2)[..., :-lags]
        sums = flat.unflatten(2, (lags, -1)).sum(2)
        if isinstance(ends, slice):
            return sums[..., ends]
        return sums.gather(2, ends.expand(-1, members, -1))

    @cached_property
    def _cells(self) -> tuple[Tensor, Tensor]:
        """For each fit, row and lag: its first coefficient among all the fits', and six weights."""
        lags = len(self.lags)
        pairs = [(s, x.positions) for s, x in zip(self.schemes, self.exposures, strict=True)]
        first = np.stack([(s.first[at] + r * s.size) for r, (s, at) in enumerate(pairs)])
        cells = torch.tensor(first * lags + np.arange(lags), device=self.nodes.device)
        return cells, self.tensor(np.stack([scheme.weights[at] for scheme, at in pairs]))

    def _by_index(self, coefficients: Tensor, rows: tuple[Tensor | slice, ...]) -> Tensor:
        """By reading just what the `rows` need: for a minibatch, or for very many values."""
        cells, weights = (whole[rows] for whole in self._cells)
        by_member = coefficients.transpose(0, 1).flatten(1)
        reach = cells[..., None] + len(self.lags) * torch.arange(ORDER, device=cells.device)
        read = by_member.index_select(1, reach.flatten()).unflatten(1, reach.shape)
        return (read * weights).sum((-1, -2)).transpose(0, 1)

"""The terms of a trained model as linear functions of their last-layer parameters."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from scipy import linalg

from dgps.families import Array
from estimators.dlnam.cpu.networks import last_layer
from estimators.dlnam.cpu.terms import row_sums
from estimators.dlnam.intervals import against_reference
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Interpolation
from estimators.dlnam.problem import NetworkInput

_NEGLIGIBLE_INFORMATION = (1e-3, 0.3)
"""Bounds on the information below which a direction is dropped.

They are small beside the prior precision, which is about 1 in small data and 20 in large.
"""


class LinearTerm(Protocol):
    def basis(self, member: int, total_weight: float) -> Array:
        """Orthonormal directions (p, r) in the coefficients; the data say nothing of the others."""

    def rows(self, member: int, basis: Array, rows: slice | np.ndarray) -> np.ndarray:
        """The predictor's derivative along those directions, (rows, r)."""

    def slopes(self, values: Array, reference: float) -> Sequence[np.ndarray]:
        """Each member's J (values, lags, p): its effect's derivative by all the coefficients."""


class NetworkLayer:
    """A network term as a linear function of its last layer.

    The coefficients, (members, p), are each subnetwork's output weights and bias.
    """

    def __init__(self, net: Mixture, term: NetworkInput, count: int) -> None:
        self.net, self.term = net, term
        last = torch.cat([net.output_weight, net.output_bias[..., None]], dim=-1)
        self.coefficients = last.detach().flatten(1).double().numpy()
        self.scheme = Interpolation.best(term.scaled.series, count)
        self.at_nodes = last_layer(net, self.scheme.nodes, term.lags)
        self._latest: dict[tuple[bytes, float], np.ndarray] = {}

    def design(self, values: Array) -> np.ndarray:
        """The term at raw values is this, (members, values, lags, p), times the coefficients."""
        return last_layer(self.net, self.term.scale(values), self.term.lags)

    def slopes(self, values: Array, reference: float) -> Sequence[np.ndarray]:
        if (key := (values.tobytes(), reference)) not in self._latest:
            self._latest = {key: against_reference(self.design, values, reference)}
        return list(self._latest[key])

    def basis(self, member: int, total_weight: float) -> Array:
        nodes, lags, p = self.at_nodes.shape[1:]
        table = self.at_nodes[member].reshape(-1, p).astype(np.float64)
        # Spread evenly over the nodes, the data give this much information per unit of table^2.
        scale = total_weight * lags / nodes
        negligible = np.clip(total_weight * 1e-6, *_NEGLIGIBLE_INFORMATION)
        factor, pivots, rank, _ = linalg.lapack.dpstrf(
            table.T @ table, tol=negligible / (scale * p), lower=True
        )
        span = np.zeros((p, max(rank, 1)))
        span[pivots - 1] = np.tril(factor)[:, : max(rank, 1)]
        return linalg.qr(span, mode="economic", check_finite=False)[0]

    def rows(self, member: int, basis: Array, rows: slice | np.ndarray) -> np.ndarray:
        table = self.at_nodes[member]
        reduced = table.reshape(-1, len(basis)) @ basis.astype(np.float32)
        return row_sums(
            reduced.reshape(*table.shape[:2], -1), self.scheme, self.term.scaled.ends[rows]
        )

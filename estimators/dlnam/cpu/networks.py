"""A term's networks on a grid of values and lags, by the kernels where there are any."""

import numpy as np
import torch

from dgps.families import Array
from estimators.dlnam.cpu.dense import DenseNetworks
from estimators.dlnam.cpu.margins import MarginNetworks
from estimators.dlnam.cpu.simd import LINE
from estimators.dlnam.network import Mixture
from estimators.dlnam.node_sums import grid_features
from estimators.dlnam.nodes import Single
from estimators.dlnam.problem import Layout

_CHUNK = 64


def has_kernels(layout: Layout) -> bool:
    return layout.width % (2 * LINE if layout.input_layer == "concat" else LINE) == 0


def networks_at(net: Mixture, values: Array, lags: Array) -> MarginNetworks | DenseNetworks:
    if net.layout.input_layer == "concat":
        return MarginNetworks(net, values, lags)
    return DenseNetworks(net, values[:, None], lags)


@torch.no_grad()
def evaluate(net: Mixture, values: Array, lags: Array) -> Array:
    """f at every pair, from the networks themselves: (values, lags, members)."""
    table = np.empty((len(values), len(lags), len(net.mixing)))
    tuned = networks_at(net, values[:_CHUNK], lags) if has_kernels(net.layout) else None
    for start in range(0, len(values), _CHUNK):
        chunk = values[start : start + _CHUNK]
        if tuned is None:
            features = grid_features(net, torch.tensor(chunk).float(), torch.tensor(lags).float())
            part = net.subnetworks(features).sum(1).permute(1, 2, 0).numpy()
        else:
            tuned.move_to(chunk)
            part = tuned.forward()[: len(chunk), :, : len(lags)].transpose(0, 2, 1)
        table[start : start + _CHUNK] = part
    return table


@torch.no_grad()
def last_layer(net: Mixture, values: Array, lags: Array) -> Single:
    """df/d(each subnetwork's output weights, then its bias): (members, values, lags, p)."""
    (members, nets), width = net.mixing.shape, net.layout.width
    design = np.empty((members, len(values), len(lags), nets, width + 1), dtype=np.float32)
    mixing = net.mixing.numpy()[:, None, None, :, None]
    design[..., -1:] = mixing
    size = max(1, min(len(values), 256 // len(lags)))
    tuned = networks_at(net, values[:size], lags) if has_kernels(net.layout) else None
    for start in range(0, len(values), size):
        chunk = values[start : start + size]
        if tuned is None:
            points = torch.tensor(chunk).float(), torch.tensor(lags).float()
            features = grid_features(net, *points).numpy()
        else:
            tuned.move_to(chunk)
            features = tuned.features().reshape(members, nets, size, -1, width)[:, :, : len(chunk)]
        into = design[:, start : start + size, :, :, :-1]
        np.multiply(features.transpose(0, 2, 3, 1, 4), mixing, out=into)
    return design.reshape(*design.shape[:3], -1)

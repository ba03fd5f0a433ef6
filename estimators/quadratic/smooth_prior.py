"""Smooth priors for a surface: products of a kernel over the exposure and one over the lags."""

import numpy as np

from dgps.families import Array
from estimators.quadratic.tables import Table

COMPONENTS = {
    ("straight", "lasting"): 20,
    ("straight", "fading"): 20,
    ("gentle", "lasting"): 50,
    ("gentle", "fading"): 50,
    ("bending", "fading"): 100,
    ("bending", "changing"): 100,
    ("sharp", "lingering"): 140,
}
"""Each pair of kernels, with the most directions of their product that are kept."""


def matern(places: Array, length: float) -> Array:
    """The Matern kernel of smoothness 5/2, among these `places`."""
    distance = np.abs(places[:, None] - places) / length * 5**0.5
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


def _fading(lags: Array, length: float, decay: float) -> Array:
    """A kernel that varies fastest at the first lags, and whose variance decays with the lag."""
    return matern(np.sqrt(lags), length) * np.exp(-(lags[:, None] + lags) / decay)


def _product(first: Array, second: Array, most: int) -> Array:
    """Z with Z Z' nearest the Kronecker product of two kernels, in `most` columns at most."""
    (a, left), (b, right) = np.linalg.eigh(first), np.linalg.eigh(second)
    sizes = np.outer(a, b).ravel()
    kept = np.argsort(-sizes, kind="stable")[:most]
    kept = kept[sizes[kept] >= 1e-8 * sizes[kept[0]]]
    columns = left[:, None, kept // len(b)] * right[None, :, kept % len(b)]
    return columns.reshape(-1, len(kept)) * np.sqrt(sizes[kept].clip(min=0))


def smooth_components(table: Table) -> list[Array]:
    """A root Z of each of the `COMPONENTS`. Every surface has the mean 0 over the data."""
    x, lags = table.even_places, table.lag_places
    kernels = {
        "straight": np.outer(x, x),
        "gentle": matern(x, 1.0),
        "bending": matern(x, 0.35),
        "sharp": matern(x, 0.13),
        "lasting": matern(lags, 1.0),
        "changing": matern(lags, 0.25),
        "fading": _fading(lags, 0.5, 0.25),
        "lingering": _fading(lags, 0.6, 0.7),
    }
    centring, to_columns = np.eye(len(x)) - table.shares, table.from_lags
    return [
        _product(centring @ kernels[a] @ centring.T, to_columns.T @ kernels[b] @ to_columns, most)
        for (a, b), most in COMPONENTS.items()
    ]

"""`model.roughness` as a quadratic form in a surface's spline coefficients."""

import numpy as np

from dgps.families import Array
from estimators.dlnam.model import ROUGHNESS_GRID
from estimators.dlnam.nodes import spline_matrix


def _mean_square_curvature(size: int) -> Array:
    """Q such that v' Q v is the mean squared second derivative of `size` values on [0, 1]."""
    second = np.diff(np.eye(size), 2, axis=0) * (size - 1) ** 2
    return second.T @ second / max(len(second), 1)


class Roughness:
    """`weight` times the members' mean roughness, for coefficients c (size, members, lags)."""

    def __init__(self, weight: float, count: int, lags: int, members: int) -> None:
        to_grid = spline_matrix(count, np.linspace(0, 1, ROUGHNESS_GRID))
        scale = 2 * weight / members
        self.by_value = scale / lags * to_grid.T @ _mean_square_curvature(ROUGHNESS_GRID) @ to_grid
        self.mean = scale / ROUGHNESS_GRID * to_grid.T @ to_grid
        self.by_lag = _mean_square_curvature(lags)

    def gradient(self, c: np.ndarray) -> Array:
        flat = c.astype(np.float64).reshape(len(c), -1)
        across = (self.mean @ flat).reshape(-1, len(self.by_lag)) @ self.by_lag
        return (self.by_value @ flat).reshape(c.shape) + across.reshape(c.shape)

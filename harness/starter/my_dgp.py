"""A DGP of your own. It inherits the paper's exposure process, grid and Poisson outcome."""

import numpy as np

from dgps import SeriesDGP


class Threshold(SeriesDGP):
    threshold: float = 26.0

    def surface(self, exposure: str, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """x is (values, 1) and lags is (lags,); the result is (values, lags)."""
        return 0.01 * np.maximum(x - self.threshold, 0) * np.exp(-lags / 3)

"""A pilot model, in which a dataset's noise is estimated before a method fits its surfaces.

It has the covariates, and a generous cross-basis for each exposure.
"""

import warnings
from contextlib import suppress

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.regression.columns import Columns
from estimators.regression.glm import GLM
from estimators.splines.crossbasis import pilot_columns


def pilot_surface(data: Dataset, without: str | None = None) -> Array:
    """Cross-bases of up to 8 by 6 columns, with at least 25 rows for each of all their columns.

    The exposure `without` has one column of zeros instead.
    """
    side = int(np.sqrt(data.n / 25 / len(data.exposures)))
    sizes = np.clip(side + 1, 2, 8), np.clip(side - 1, 2, 6)
    blocks = [
        np.zeros((data.n, 1)) if name == without else pilot_columns(x, *sizes)
        for name, x in data.exposures.items()
    ]
    surface = np.hstack(blocks)
    surface -= surface.mean(axis=0)
    return surface / np.maximum(surface.std(axis=0), 1e-300)


def pilot_fit(data: Dataset, covariates: Columns, surface: Array, start: Array | None) -> GLM:
    """A rough fit, with a slight ridge that lets the surface's columns be collinear.

    From a `start` that is far below some count the first step can overflow, as after a 0 amid an
    epidemic. The fit then starts from the outcomes instead.
    """
    mean_weight = data.family.weights(np.array(data.outcome.mean()))
    ridge = 1e-7 * data.n * mean_weight * np.eye(surface.shape[1])
    with warnings.catch_warnings(action="ignore"):
        with suppress(FloatingPointError):
            return GLM(data, covariates, surface, ridge, start, tolerance=1e-3)
        return GLM(data, covariates, surface, ridge, tolerance=1e-3)

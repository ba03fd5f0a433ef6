"""The check that every vector of a `Dataset` passes."""

import numpy as np
from numpy.typing import ArrayLike

from dgps.families import Array
from dgps.settings import InputError


def finite_vector(values: ArrayLike, what: str) -> Array:
    """A finite, read-only copy, so that one estimator cannot alter the next one's data."""
    vector = np.array(values, dtype=np.float64)
    if vector.ndim != 1:
        raise InputError(f"{what} must be one-dimensional; got shape {vector.shape}.")
    if not np.isfinite(vector).all():
        position = int(np.argmin(np.isfinite(vector)))
        raise InputError(f"{what} must be finite; position {position} is {vector[position]}.")
    vector.flags.writeable = False
    return vector

"""Hashes of a dataset, by which a later run can tell that it draws the same data."""

import hashlib
import zlib
from dataclasses import replace

import numpy as np

from dgps import Dataset

_SHORT = 8


def data_hash(data: Dataset) -> str:
    """A hash of all that an estimator is given. Single precision hides processors' rounding."""
    found = hashlib.blake2b(digest_size=8)
    terms = [(name, item.lags) for name, item in data.exposures.items()]
    kinds = [(name, item.kind, int(item.fixed_df)) for name, item in data.covariates.items()]
    found.update(repr((str(data.family), terms, kinds, dict(data.adjust))).encode())
    arrays = [data.outcome, data.offsets, *(item.values for item in data.covariates.values())]
    # Data without these hash as they did before there were any.
    for key, factor in (("groups", data.groups), ("strata", data.strata)):
        if factor:
            found.update(repr((key, factor.levels)).encode())
            arrays.append(factor.values)
    found.update(repr(data.outcomes).encode() if data.outcomes else b"")
    found.update(repr(data.group_variables).encode() if data.group_variables else b"")
    arrays += [] if data.time is None else [data.time - data.time.min()]
    with np.errstate(over="ignore"):
        for values in (*arrays, *(item.series for item in data.exposures.values())):
            found.update(values.astype("<f4").tobytes())
    for item in data.exposures.values():
        found.update(item.ends.astype("<i8").tobytes())
    return found.hexdigest()


def matches(data: Dataset, stored: str) -> bool:
    """Whether `data` has the `stored` hash.

    Format 2 hashed no times, and format 1 only the outcome and the exposures.
    """
    if len(stored) != _SHORT:
        return stored in (data_hash(data), data_hash(replace(data, time=None)))
    value = zlib.crc32(data.outcome.tobytes())
    for exposure in data.exposures.values():
        value = zlib.crc32(exposure.series.tobytes(), value)
    return f"{value:08x}" == stored

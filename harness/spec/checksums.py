"""Hashes of a dataset, by which a later run can tell that it draws the same data."""

import hashlib
import zlib
from dataclasses import replace

import numpy as np

from dgps import Dataset

_FORMAT_1_LENGTH = 8


def data_hash(data: Dataset) -> str:
    """A hash of all that an estimator is given. Single precision hides processors' rounding."""
    digest = hashlib.blake2b(digest_size=8)
    terms = [(name, exposure.lags) for name, exposure in data.exposures.items()]
    kinds = [(name, c.kind, int(c.fixed_df)) for name, c in data.covariates.items()]
    digest.update(repr((str(data.family), terms, kinds, dict(data.adjust))).encode())
    arrays = [data.outcome, data.offsets, *(c.values for c in data.covariates.values())]
    # Optional parts add nothing when absent, so that hashes in older folders stay valid.
    for key, factor in (("groups", data.groups), ("strata", data.strata)):
        if factor:
            digest.update(repr((key, factor.levels)).encode())
            arrays.append(factor.values)
    digest.update(repr(data.outcomes).encode() if data.outcomes else b"")
    digest.update(repr(data.group_variables).encode() if data.group_variables else b"")
    digest.update((data.noise or "").encode())
    for name, term in data.covariates.items():
        if term.degree or term.knots_on or term.by:
            digest.update(repr((name, term.degree, list(term.knots_on or ()))).encode())
            arrays += [*(term.knots_on or {}).values(), *([term.by.values] if term.by else [])]
    if modifier := data.modifier:
        labels = (modifier.name, modifier.levels, list(modifier.at), modifier.exposures)
        digest.update(repr(labels).encode())
        arrays += [modifier.values, np.array([*modifier.at.values()])]
    arrays += [] if data.time is None else [data.time - data.time.min()]
    with np.errstate(over="ignore"):
        for values in (*arrays, *(exposure.series for exposure in data.exposures.values())):
            digest.update(values.astype("<f4").tobytes())
    for exposure in data.exposures.values():
        digest.update(exposure.ends.astype("<i8").tobytes())
    return digest.hexdigest()


def matches(data: Dataset, stored: str) -> bool:
    """Whether `data` has the `stored` hash.

    Format 2 hashed no times, and format 1 only the outcome and the exposures.
    """
    if len(stored) != _FORMAT_1_LENGTH:
        return stored in (data_hash(data), data_hash(replace(data, time=None)))
    crc = zlib.crc32(data.outcome.tobytes())
    for exposure in data.exposures.values():
        crc = zlib.crc32(exposure.series.tobytes(), crc)
    return f"{crc:08x}" == stored

"""Seeds and fingerprints: stable hashes of named things, never of order or placement."""

import hashlib
import json
from typing import Any

import numpy as np

from harness.spec.common_numbers import CommonNumbers


def _sha256(parts: Any) -> bytes:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).digest()


def fingerprint(*parts: Any) -> str:
    return _sha256(parts).hex()[:16]


def _sequence(*parts: Any) -> np.random.SeedSequence:
    return np.random.SeedSequence(np.frombuffer(_sha256(parts), dtype="<u4"))


def data_rng(seed: int, dgp: str, replicate: int) -> np.random.Generator:
    return np.random.default_rng(_sequence("data", seed, dgp, replicate))


def shared_rng(seed: int, stream: str, replicate: int) -> np.random.Generator:
    """The same for all the scenarios that share a `stream` of random numbers."""
    return CommonNumbers(_sequence("shared data", seed, stream, replicate))


def fit_seed(seed: int, dgp: str, replicate: int, estimator: str) -> int:
    """One fit's seed. It is below 2^31, so that R and every other library accept it."""
    return int(_sequence("fit", seed, dgp, replicate, estimator).generate_state(1)[0]) >> 1

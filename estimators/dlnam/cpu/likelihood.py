"""The likelihood's gradient in the predictor."""

import numpy as np

from dgps import Family
from estimators.dlnam.cpu.simd import LANES, clamp, exp, load, store
from estimators.dlnam.nodes import Single
from estimators.jit import bare

_IDENTITY, _LOG, _LOGIT = range(3)


def link_code(family: Family) -> int:
    return _LOG if family.counts else _LOGIT if family is Family.BERNOULLI else _IDENTITY


@bare
def to_gradients(buffer: Single, outcome: Single, link: int, size: float, sums: Single) -> None:
    """Turn predictors (members, rows), at the start of the padded `buffer`, into dloss/deta.

    That is minus `Family.score`, over members * rows, for a family of this `size`. `sums` gets each
    member's sum over the rows.
    """
    members, rows = len(sums), len(outcome)
    if link != _IDENTITY:
        for at in range(0, members * rows, LANES):
            e = exp(clamp(load(buffer, at), -87.0, 87.0))
            store(buffer, at, e if link == _LOG else e / (e + 1.0))
    scale, inverse_size = np.float32(1 / (members * rows)), np.float32(1 / size)
    for member in range(members):
        member_rows, member_sum = buffer[member * rows : (member + 1) * rows], np.float32(0)
        for row in range(rows):
            slope = (member_rows[row] - outcome[row]) * scale
            if inverse_size:
                slope /= np.float32(1) + inverse_size * member_rows[row]
            member_rows[row] = slope
            member_sum += slope
        sums[member] = member_sum

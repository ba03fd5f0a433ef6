"""The `a:b` and `a:b:step` notation, which includes both ends."""

from decimal import Decimal, DecimalException

import numpy as np

from dgps.dataset import MAX_LAG
from dgps.families import Array
from dgps.settings import InputError

MAX_GRID = 2_001


def parse_grid(text: str) -> Array:
    """The values of a grid that is written first:last:step.

    Decimal arithmetic keeps 20 on the grid 0:40:0.2 exactly.
    """
    form = f"a grid is written first:last:step, such as 0:40:0.2; got {text!r}."
    try:
        first, last, step = map(Decimal, (text if text.count(":") > 1 else f"{text}:1").split(":"))
        if not (first < last and step > 0 and np.isfinite([float(first), float(last)]).all()):
            raise InputError(form)
        steps = (last - first) / step
    except (ValueError, DecimalException):
        raise InputError(form) from None
    if steps >= MAX_GRID:
        raise InputError(f"the grid {text} has more points than the limit of {MAX_GRID:,}.")
    values = [float(first + i * step) for i in range(int(steps) + 1)]
    return np.unique([*values, float(last)])


def parse_lags(text: str) -> range:
    first, _, last = text.partition(":")
    if not (first.strip().isdecimal() and last.strip().isdecimal() and int(first) <= int(last)):
        raise InputError(f"lags are written first:last, such as 0:14; got {text!r}.")
    if int(last) > MAX_LAG:
        raise InputError(f"lag {last} is more than the limit of {MAX_LAG}.")
    return range(int(first), int(last) + 1)

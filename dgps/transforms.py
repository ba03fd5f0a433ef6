"""The scales on which a skewed exposure may be fitted."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from dgps.families import Array

Transform = Literal["log", "log1p", "sqrt"]


class Scale(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    is_defined: Callable[[Array], np.ndarray]
    domain: str


SCALES: dict[str, Scale] = {
    "log": Scale(np.log, np.exp, lambda x: x > 0, "above 0"),
    "log1p": Scale(np.log1p, np.expm1, lambda x: x > -1, "above -1"),
    "sqrt": Scale(np.sqrt, np.square, lambda x: x >= 0, "of 0 or more"),
}

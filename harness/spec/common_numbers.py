"""A generator whose draws stay alike when a DGP's settings change a little.

NumPy draws counts by rejection, so one mean that differs puts all later draws out of step. Here
they are drawn by inverting one uniform each. And each call has a stream of its own, so a longer
series has the numbers of a shorter one, and then more.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


class CommonNumbers(np.random.Generator):
    """It has NumPy's distributions, but not its numbers."""

    def __init__(self, seed: np.random.SeedSequence) -> None:
        super().__init__(np.random.Philox(seed))
        self._start: Any = self.bit_generator.state

    def _next_stream(self) -> None:
        self._start["state"]["counter"][3] += 1
        self.bit_generator.state = self._start

    def _inverted(self, name: str, size: Any, *parameters: Any) -> Any:
        from scipy import stats

        shape = np.broadcast(*parameters).shape if size is None else size
        uniforms = np.maximum(self.random(shape), 2.0**-54)
        quantiles = getattr(stats, name).ppf(uniforms, *parameters)
        if not np.isfinite(quantiles).all():
            raise ValueError(f"a parameter of the {name} distribution is out of range")
        return quantiles if name == "gamma" else quantiles.astype(np.int64)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._inverted("poisson", size, lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._inverted("binom", size, n, p)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._inverted("nbinom", size, n, p)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        shape, scale = np.broadcast_arrays(shape, scale)
        return scale * self._inverted("gamma", size, np.where(shape == 0, 1e-300, shape))

    def spawn(self, n_children: int) -> Any:
        seeds: Any = self.bit_generator.seed_seq
        return list(map(CommonNumbers, seeds.spawn(n_children)))


def _on_its_own_stream(name: str) -> Callable[..., Any]:
    def draw(self: CommonNumbers, *arguments: Any, **named: Any) -> Any:
        self._next_stream()
        return getattr(np.random.Generator, name)(self, *arguments, **named)

    return draw


for _name in set(dir(np.random.Generator)) - {*vars(CommonNumbers), "bit_generator"}:
    if not _name.startswith("_"):
        setattr(CommonNumbers, _name, _on_its_own_stream(_name))

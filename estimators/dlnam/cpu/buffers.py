"""Parameters and gradients as flat buffers, and AdamW on them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from estimators.dlnam.cpu.simd import LANES, LINE, load, splat, sqrt, store, total
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Single
from estimators.jit import bare


def padded(count: int) -> int:
    """`count`, rounded up to whole cache lines."""
    return -(-count // LINE) * LINE


def zeros(*shape: int) -> Single:
    """An array of zeros that starts at a cache line: faster, and the same rounding in each run."""
    size = math.prod(shape)
    raw = np.zeros(size + LINE, dtype=np.float32)
    start = -(raw.ctypes.data // 4) % LINE
    return raw[start : start + size].reshape(shape)


class Weights(NamedTuple):
    """A `Mixture`'s parameters or their gradients, with members and subnetworks on one axis."""

    input_weight: Single
    input_bias: Single
    hidden_weight: Single
    hidden_bias: Single
    output_weight: Single
    output_bias: Single
    mixing: Single

    @classmethod
    def of(cls, net: Mixture, pick: Callable[[torch.Tensor], torch.Tensor | None]) -> "Weights":
        tensors = [pick(getattr(net, name)) for name in cls._fields]
        return cls(*(t.flatten(0, 1).numpy() for t in tensors if t is not None))


class FlatAdamW:
    """Moves a model's parameters and gradients into one buffer each; the model stays usable."""

    def __init__(self, model: torch.nn.Module, weight_decay: float, clip: float) -> None:
        self.weight_decay, self.clip, self.steps = weight_decay, clip, 0
        parameters = list(model.parameters())
        size = sum(padded(p.numel()) for p in parameters)
        self.values, self.grads, self.first_moment, self.second_moment = (
            zeros(size + -size % (4 * LINE)) for _ in range(4)
        )
        start, self.spans = 0, dict[torch.Tensor, slice]()
        for p in parameters:
            span = self.spans[p] = slice(start, start + p.numel())
            self.values[span] = p.detach().numpy().ravel()
            p.data = torch.from_numpy(self.values[span]).view(p.shape)
            p.grad = torch.from_numpy(self.grads[span]).view(p.shape)
            start += padded(p.numel())

    def step(self, rate: float) -> None:
        self.steps += 1
        buffers = (self.values, self.grads, self.first_moment, self.second_moment)
        _step(*buffers, self.steps, rate, self.weight_decay, self.clip)

    def add_prior_gradient(self, start: int, means: Single, precisions: Single) -> None:
        """Add the gradient of a Gaussian prior, for the parameters from offset `start` on."""
        _add_prior(self.values, self.grads, means, precisions, start)


@bare
def _add_prior(p: Single, g: Single, means: Single, precisions: Single, start: int) -> None:
    for at in range(start, p.size, LANES):
        store(g, at, load(g, at) + load(precisions, at) * (load(p, at) - load(means, at)))


@bare
def _step(
    p: Single, g: Single, m: Single, v: Single, t: int, rate: float, decay: float, clip: float
) -> None:
    """torch's `clip_grad_norm_`, then its AdamW with betas 0.9 and 0.999 and epsilon 1e-8.

    `p` are the parameters, `g` their gradients, `m` and `v` the moments, and `t` counts the steps.
    """
    squares = splat(0.0)
    for at in range(0, p.size, 4 * LANES):
        a, b = load(g, at), load(g, at + LANES)
        c, d = load(g, at + 2 * LANES), load(g, at + 3 * LANES)
        squares += (a * a + b * b) + (c * c + d * d)
    scale = splat(min(1.0, clip / (np.sqrt(total(squares)) + 1e-6)))
    root = np.sqrt(1 - 0.999**t)
    size, epsilon = splat(rate * root / (1 - 0.9**t)), splat(1e-8 * root)
    keep = splat(1 - rate * decay)
    for at in range(0, p.size, LANES):
        grad = load(g, at) * scale
        first_moment = 0.9 * load(m, at) + 0.1 * grad
        # The constants keep a dead unit's moments from decaying into slow, subnormal numbers.
        second_moment = 0.999 * load(v, at) + (0.001 * grad * grad + 1e-33)
        store(m, at, first_moment + 1e-26)
        store(v, at, second_moment)
        store(p, at, load(p, at) * keep - size * first_moment / (sqrt(second_moment) + epsilon))

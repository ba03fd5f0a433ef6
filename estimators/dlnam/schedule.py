"""What each training step sees: its learning rate, its rows and its dropout."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from dgps.families import Array
from dgps.subsets import Rows
from estimators.dlnam.parts import Parts
from estimators.dlnam.problem import Problem
from estimators.dlnam.settings import DLNAMSettings

_INTERCEPTS_EVERY = 10
"""Steps between solves, where several parts have only intercepts. Covariates can confound, and are
solved for in every step."""
_SERIAL_EVERY = 4
"""Steps between solves for the covariates and the latent process, which cost as much as a step."""
_TALL_PEAK = 2.5
"""If a row has more than this times the mean weight, as in an epidemic, stale values of the process
unsettle the training, so it is solved for in every step."""


@dataclass(frozen=True, eq=False)
class Batch:
    """`rows` has each part's, or is None for all. `units` and `nets` are each term's dropout.

    `solves` says that the covariates are solved for first. A minibatch is too small for that, so
    it uses the solution from the start of its epoch.
    """

    rows: list[Rows] | None = None
    solves: bool = True
    units: dict[str, Array] = field(default_factory=dict)
    nets: dict[str, Array] = field(default_factory=dict)

    def rows_of(self, part: int) -> Rows | slice:
        return slice(None) if self.rows is None else self.rows[part]


def steps_in_epoch(settings: DLNAMSettings, parts: Parts) -> int:
    """The number of batches that cover the largest part."""
    n = max(map(len, parts.rows))
    return math.ceil(n / math.ceil(settings.batch_fraction * n))


def learning_rates(settings: DLNAMSettings, steps: int) -> list[float]:
    """Cosine annealing, one value for each step."""
    high, low = settings.learning_rate, settings.final_learning_rate
    return (low + (high - low) * (1 + np.cos(np.pi * np.arange(steps) / steps)) / 2).tolist()


def _minibatches(n: int, fraction: float, rng: np.random.Generator) -> Iterator[Rows]:
    size = math.ceil(fraction * n)
    while True:
        order = rng.permutation(n)
        yield from (np.sort(order[start : start + size]) for start in range(0, n, size))


def _has_tall_peak(problem: Problem) -> bool:
    predictor = problem.offset + problem.intercept + problem.start.values[0]
    weights = problem.family.weights(problem.family.mean(predictor))
    return bool(weights.max() > _TALL_PEAK * weights.mean())


def batches(settings: DLNAMSettings, parts: Parts, rng: np.random.Generator) -> Iterator[Batch]:
    """An endless supply. A minibatch has the same fraction of each part's rows."""
    whole = steps_in_epoch(settings, parts) == 1
    streams = [_minibatches(len(rows), settings.batch_fraction, rng) for rows in parts.rows]
    has_covariates = any(problem.adjustment.matrix.shape[1] > 1 for problem in parts.problems)
    every = 1 if has_covariates or len(streams) == 1 else _INTERCEPTS_EVERY
    if settings.noise == "serial":
        every = 1 if any(map(_has_tall_peak, parts.problems)) else _SERIAL_EVERY
    for step in count():
        batch = Batch(None, step % every == 0) if whole else Batch(list(map(next, streams)), False)
        if settings.dropout or settings.subnetwork_dropout:
            _draw_dropout(batch, settings, parts, rng)
        yield batch


def _draw_dropout(
    batch: Batch, settings: DLNAMSettings, parts: Parts, rng: np.random.Generator
) -> None:
    """Unit masks differ between lags and are shared by the rows of a step.

    Each row's predictor then has the same distribution as under a mask per row, so the expected
    loss is that of ordinary dropout, and the networks can still be evaluated at nodes.
    """
    nets = (settings.members, settings.subnetworks)
    for name, term in parts.networks.items():
        if rate := settings.dropout:
            layout = term.layout
            shape = (layout.hidden_layers + 1, *nets, 1, len(term.lags), layout.width)
            batch.units[name] = (rng.random(shape) >= rate) / (1 - rate)
        if (rate := settings.subnetwork_dropout) and settings.subnetworks > 1:
            batch.nets[name] = (rng.random(nets) >= rate) / (1 - rate)

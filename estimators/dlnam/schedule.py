"""What each training step sees: its learning rate, its rows and its dropout."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dgps.families import Array
from estimators.dlnam.problem import Problem
from estimators.dlnam.settings import DLNAMSettings


@dataclass(frozen=True, eq=False)
class Batch:
    """`rows` is None for all rows. `units` and `nets` hold each term's dropout factors."""

    rows: NDArray[np.intp] | None = None
    units: dict[str, Array] = field(default_factory=dict)
    nets: dict[str, Array] = field(default_factory=dict)


def _batch_size(settings: DLNAMSettings, n: int) -> int:
    return math.ceil(settings.batch_fraction * n)


def steps_in_epoch(settings: DLNAMSettings, n: int) -> int:
    return math.ceil(n / _batch_size(settings, n))


def learning_rates(settings: DLNAMSettings, n: int) -> list[float]:
    """Cosine annealing, one value for each update."""
    steps = settings.epochs * steps_in_epoch(settings, n)
    high, low = settings.learning_rate, settings.final_learning_rate
    return (low + (high - low) * (1 + np.cos(np.pi * np.arange(steps) / steps)) / 2).tolist()


def batches(settings: DLNAMSettings, problem: Problem, rng: np.random.Generator) -> Iterator[Batch]:
    size = _batch_size(settings, problem.n)
    for _ in range(settings.epochs):
        if size == problem.n:
            yield _with_dropout(None, settings, problem, rng)
            continue
        order = rng.permutation(problem.n)
        for start in range(0, problem.n, size):
            yield _with_dropout(np.sort(order[start : start + size]), settings, problem, rng)


def _with_dropout(
    rows: NDArray[np.intp] | None,
    settings: DLNAMSettings,
    problem: Problem,
    rng: np.random.Generator,
) -> Batch:
    """Unit masks differ between lags and are shared by the rows of a step.

    Each row's predictor then has the same distribution as under a mask per row, so the expected
    loss is that of ordinary dropout, and the networks can still be evaluated at nodes.
    """
    batch, nets = Batch(rows), (settings.members, settings.subnetworks)
    for name, term in problem.networks.items():
        if rate := settings.dropout:
            layout = term.layout
            shape = (layout.hidden_layers + 1, *nets, 1, len(term.lags), layout.width)
            batch.units[name] = (rng.random(shape) >= rate) / (1 - rate)
        if (rate := settings.subnetwork_dropout) and settings.subnetworks > 1:
            batch.nets[name] = (rng.random(nets) >= rate) / (1 - rate)
    return batch

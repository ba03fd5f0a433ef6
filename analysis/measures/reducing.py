"""Reducing a cell to its measures in two passes, keeping only a few numbers for each replicate."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from analysis.measures import metrics
from analysis.measures.cells import REGIONS, Batch, Cell
from analysis.measures.metrics import Array, Measure

_OF_THE_MAIN_INTERVAL = ("coverage", "width", "interval_score", "bias_eliminated_coverage")


@dataclass(frozen=True, eq=False)
class CellSummary:
    """One cell, reduced. `bias` and `coverage` are pointwise; `mse` is per region and replicate."""

    replicates: np.ndarray
    measures: dict[tuple[str, str], Measure]
    mse: dict[str, Array]
    bias: Array
    bias_mcse: Array
    coverage: Array
    parts: dict[str, Array]
    without_limits: int


def _mean_error(cell: Cell, points: int) -> Array:
    """The sum keeps what each addition rounds off, so the order of the files does not matter."""
    (total, lost), count = np.zeros((2, points)), 0
    for _, errors in cell.errors():
        for row in errors:
            added = (new := total + row) - total
            lost += (total - (new - added)) + (row - added)
            total, count = new, count + 1
    return (total + lost) / (count or np.nan)


def _pointwise(batch: Batch, truth: Array, bias: Array) -> Iterator[tuple[str, np.ndarray]]:
    """The quantities (replicates, points) whose means over a region are kept for each replicate."""
    centred, centre = batch.errors - bias, truth + bias
    yield from (("mse", batch.errors**2), ("spread", centred**2), ("alignment", centred * bias))
    for name, (lower, upper) in batch.intervals.items():
        suffix = f"_{name}" if name else ""
        yield f"coverage{suffix}", (lower <= truth) & (truth <= upper)
        yield f"width{suffix}", upper - lower
        yield f"interval_score{suffix}", metrics.interval_score(lower, upper, truth)
    if "" in batch.intervals:
        lower, upper = batch.intervals[""]
        yield "bias_eliminated_coverage", (lower <= centre) & (centre <= upper)


def summarise_cell(cell: Cell) -> CellSummary:
    """An interval counts only if every replicate has it: those without may be the hard ones."""
    panel, truth = cell.panel, cell.panel.truth(cell.target)
    masks = {name: mask for name in REGIONS if (mask := panel.region(cell.target, name)).any()}
    bias, none = _mean_error(cell, len(truth)), np.empty((0, len(truth)))
    kept = defaultdict[str, list[Array]](list)
    sums = {"spread": np.zeros(len(truth)), "coverage": np.zeros(len(truth))}
    numbers, lowest, parts, without = [], np.inf, {}, 0
    empty = Batch(np.empty(0, dtype=np.int32), none, {"": (none, none)}, {})
    for batch in chain(cell.batches(), [empty]):
        numbers.append(batch.replicates)
        without += batch.without_limits
        if (own := batch.replicates.min(initial=np.iinfo(np.int32).max)) < lowest:
            lowest, parts = own, batch.parts
        for name, values in _pointwise(batch, truth, bias):
            means = [values.compress(mask, axis=1).mean(axis=1) for mask in masks.values()]
            kept[name].append(np.array(means))
            if name in sums:
                sums[name] += values.sum(axis=0)

    replicates = np.concatenate(numbers)
    order, count = np.argsort(replicates), len(replicates)
    joined = {name: np.hstack(pieces) for name, pieces in kept.items()}
    whole = {name: found[:, order] for name, found in joined.items() if found.shape[1] == count}
    measures, mse = {}, {}
    for index, (region, mask) in enumerate(masks.items()):
        each = {name: found[index].copy() for name, found in whole.items()}
        mse[region] = each.pop("mse")
        measures[region, "rmse"] = metrics.rmse(mse[region])
        measures[region, "bias2"], measures[region, "variance"] = metrics.bias_and_variance(
            bias[mask], each.pop("spread"), each.pop("alignment")
        )
        measures |= {(region, name): Measure() for name in _OF_THE_MAIN_INTERVAL * bool(without)}
        measures |= {(region, name): metrics.mean(values) for name, values in each.items()}
        if count < 2:
            measures[region, "bias_eliminated_coverage"] = Measure()
    mcse = np.sqrt(sums["spread"] / (count * (count - 1) or np.nan))
    coverage = sums["coverage"] / (count if count and not without else np.nan)
    return CellSummary(replicates[order], measures, mse, bias, mcse, coverage, parts, without)

"""Reducing a cell to its measures in two passes, keeping only a few numbers for each replicate."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from analysis.measures import applied, metrics
from analysis.measures.cells import REGIONS, Batch, Cell
from analysis.measures.metrics import Array, Measure

_OF_THE_MAIN_INTERVAL = ("coverage", "width", "interval_score", "bias_eliminated_coverage")
_RANKED_BY = (
    "mse",
    "coverage",
    "interval_score",
    "declared",
    "minimum_coverage",
    "fraction_coverage",
)
_ZIPPED = 200


@dataclass(frozen=True, eq=False)
class CellSummary:
    """One cell, reduced. `bias` and `coverage` are pointwise; `mse` is per region and replicate.

    For a group, `by_replicate` keeps all that the measures are made of, by region; for an overall
    curve, what methods are ranked by. `zipped` is the error and the limits, less
    the truth, of the first replicates at the panel's `focus`.
    """

    replicates: np.ndarray
    measures: dict[tuple[str, str], Measure]
    mse: dict[str, Array]
    bias: Array
    bias_mcse: Array
    coverage: Array
    parts: dict[str, Array]
    without_limits: int
    by_replicate: dict[str, dict[str, Array]]
    zipped: Array = field(default_factory=lambda: np.empty((0, 3)))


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


def _measures(each: dict[str, Array], bias: Array, lacks_limits: bool) -> dict[str, Measure]:
    """One region's measures, from each replicate's means of the `_pointwise` quantities."""
    found = {"rmse": metrics.rmse(each["mse"])}
    found["bias2"], found["variance"] = metrics.bias_and_variance(
        bias, each["spread"], each["alignment"]
    )
    found |= dict.fromkeys(_OF_THE_MAIN_INTERVAL * lacks_limits, Measure())
    found |= {k: metrics.mean(each[k]) for k in each if k not in ("mse", "spread", "alignment")}
    return found | ({"bias_eliminated_coverage": Measure()} if len(each["mse"]) < 2 else {})


def summarise_cell(cell: Cell) -> CellSummary:
    """An interval counts only if every replicate has it: those without may be the hard ones."""
    panel, truth = cell.panel, cell.panel.truth(cell.target)
    masks = {name: mask for name in REGIONS if (mask := panel.region(cell.target, name)).any()}
    bias, none = _mean_error(cell, len(truth)), np.empty((0, len(truth)))
    kept = defaultdict[str, list[Array]](list)
    sums = {"spread": np.zeros(len(truth)), "coverage": np.zeros(len(truth))}
    extras, at_focus = defaultdict[str, list[Array]](list), []
    numbers, lowest, parts, without = [], np.inf, {}, 0
    empty = Batch(np.empty(0, dtype=np.int32), none, {"": (none, none)}, {})
    for batch in chain(cell.batches(), [empty]):
        numbers.append(batch.replicates)
        without += batch.without_limits
        if (own := batch.replicates.min(initial=np.iinfo(np.int32).max)) < lowest:
            lowest, parts = own, batch.parts
        for name, values in batch.applied.items():
            extras[name].append(values)
        if cell.target == "cumulative" and "" in batch.intervals:
            limits = (limit[:, panel.focus] - truth[panel.focus] for limit in batch.intervals[""])
            at_focus.append(np.column_stack([batch.errors[:, panel.focus], *limits]))
        for name, values in _pointwise(batch, truth, bias):
            means = [values.compress(mask, axis=1).mean(axis=1) for mask in masks.values()]
            kept[name].append(np.array(means))
            if name in sums:
                sums[name] += values.sum(axis=0)

    replicates = np.concatenate(numbers)
    order, count = np.argsort(replicates), len(replicates)
    joined = {name: np.hstack(pieces) for name, pieces in kept.items()}
    whole = {name: found[:, order] for name, found in joined.items() if found.shape[1] == count}
    given = {name: np.concatenate(pieces) for name, pieces in extras.items()}
    given = {name: values[order] for name, values in given.items() if len(values) == count}
    measures, mse, by_replicate = dict[tuple[str, str], Measure](), {}, {}
    for index, (region, mask) in enumerate(masks.items()):
        each = {name: found[index].copy() for name, found in whole.items()}
        measures |= {(region, k): v for k, v in _measures(each, bias[mask], bool(without)).items()}
        mse[region] = each["mse"]
        if panel.group:
            by_replicate[region] = each
        elif cell.target == "cumulative" and region != "boundary":
            by_replicate[region] = {k: v for k, v in (each | given).items() if k in _RANKED_BY}
            if region == "total":
                more = applied.over_replicates(given, each["spread"])
                measures |= {(region, name): value for name, value in more.items()}
    zipped = (
        np.concatenate(at_focus)[order[:_ZIPPED]] if at_focus and not without else np.empty((0, 3))
    )
    mcse = np.sqrt(sums["spread"] / (count * (count - 1) or np.nan))
    coverage = sums["coverage"] / (count if count and not without else np.nan)
    return CellSummary(
        replicates[order], measures, mse, bias, mcse, coverage, parts, without, by_replicate, zipped
    )


def mean_of_groups(cells: Sequence[CellSummary]) -> CellSummary:
    """Each measure's mean over groups, with an MCSE that counts their covariance.

    It has no pointwise figures, and no figures at all if the groups' replicates differ.
    """
    replicates, measures, mse = cells[0].replicates, dict[tuple[str, str], Measure](), {}
    alike = all(np.array_equal(cell.replicates, replicates) for cell in cells)
    without, none = max(cell.without_limits for cell in cells), np.empty(0)
    for region in REGIONS if alike else ():
        if not (having := [cell for cell in cells if region in cell.by_replicate]):
            continue
        groups = [cell.by_replicate[region] for cell in having]
        common = [name for name in groups[0] if all(name in own for own in groups)]
        each = {name: np.mean([own[name] for own in groups], axis=0) for name in common}
        mse[region] = each["mse"] = metrics.mse_of_mean_rmse(
            np.array([own["mse"] for own in groups])
        )
        bias = np.sqrt([cell.measures[region, "bias2"].value for cell in having])
        measures |= {(region, k): v for k, v in _measures(each, bias, bool(without)).items()}
    return CellSummary(
        replicates if alike else none, measures, mse, none, none, none, {}, without, {}
    )

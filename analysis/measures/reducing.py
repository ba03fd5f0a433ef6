"""Reducing a cell to its measures in two passes, keeping only a few numbers for each replicate."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from analysis.measures import applied, metrics
from analysis.measures.cells import REGIONS, Batch, Cell
from analysis.measures.metrics import Array, Measure
from analysis.measures.paired import Sample

_OF_THE_MAIN_INTERVAL = ("coverage", "width", "interval_score", "bias_eliminated_coverage")
_APPLIED_RATES = ("declared", "minimum_coverage", "fraction_coverage")
_LAG_COUNTS = ("lag_hits", "lags_flagged", "lag_recall")
_RANKED_BY = ("mse", "coverage", "interval_score", *_APPLIED_RATES, *_LAG_COUNTS)
_ZIP_PLOT_REPLICATES = 200


@dataclass(frozen=True, eq=False)
class CellSummary:
    """One cell, reduced. `bias` and `coverage` are pointwise; `mse` is per region and replicate.

    `by_replicate` holds each replicate's values, by region and quantity: all the quantities for a
    group, and those that the leaderboard uses for an overall effect. `zipped` is the zip plot's
    data: the first replicates' estimate and limits, minus the truth, at the panel's `focus`.
    `samples` has the measures of an overall curve that can be contrasted, by region and metric.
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
    samples: dict[tuple[str, str], Sample] = field(default_factory=dict)


def _mean_error(cell: Cell, points: int) -> Array:
    """The pointwise bias, by compensated summation so that the files' order does not matter."""
    total, lost = np.zeros((2, points))
    count = 0
    for _, errors in cell.errors():
        for row in errors:
            new = total + row
            added = new - total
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


def _measures(samples: dict[str, Array], bias: Array, lacks_limits: bool) -> dict[str, Measure]:
    """One region's measures, from each replicate's means of the `_pointwise` quantities."""
    measures = {"rmse": metrics.rmse(samples["mse"])}
    measures["bias2"], measures["variance"] = metrics.bias_and_variance(
        bias, samples["spread"], samples["alignment"]
    )
    if lacks_limits:
        measures |= dict.fromkeys(_OF_THE_MAIN_INTERVAL, Measure())
    for name, values in samples.items():
        if name not in ("mse", "spread", "alignment"):
            measures[name] = (metrics.rate if metrics.is_rate(name) else metrics.mean)(values)
    if len(samples["mse"]) < 2:
        measures["bias_eliminated_coverage"] = Measure()
    return measures


def _paired_samples(
    replicates: np.ndarray, values: dict[str, Array]
) -> Iterator[tuple[str, Sample]]:
    """The measures that are means, or roots of means, of each replicate's `values`."""
    for name, numbers in values.items() if len(replicates) else ():
        if name == "mse":
            yield "rmse", Sample.of_mean(replicates, numbers).root()
        elif name.endswith("_error"):
            yield name.replace("error", "bias"), Sample.of_mean(replicates, numbers)
            yield name.replace("error", "rmse"), Sample.of_mean(replicates, numbers**2).root()
        elif name in ("coverage", "width", "interval_score", *applied.METRICS):
            least = metrics.least_mcse(numbers) if metrics.is_rate(name) else 0.0
            yield name, Sample.of_mean(replicates, numbers)._replace(unseen=least)


def summarise_cell(cell: Cell) -> CellSummary:
    """Reduce a cell to its measures.

    An interval counts only if every replicate has it: those without may be the hard ones.
    """
    panel, truth = cell.panel, cell.panel.truth(cell.target)
    masks = {name: mask for name in REGIONS if (mask := panel.region(cell.target, name)).any()}
    bias = _mean_error(cell, len(truth))
    none = np.empty((0, len(truth)))
    region_means = defaultdict[str, list[Array]](list)
    sums = {"spread": np.zeros(len(truth)), "coverage": np.zeros(len(truth))}
    applied_batches, at_focus = defaultdict[str, list[Array]](list), []
    ids, lowest, parts, without = [], np.inf, {}, 0
    empty = Batch(np.empty(0, dtype=np.int32), none, {"": (none, none)}, {})
    for batch in chain(cell.batches(), [empty]):
        ids.append(batch.replicates)
        without += batch.without_limits
        if (first := batch.replicates.min(initial=np.iinfo(np.int32).max)) < lowest:
            lowest, parts = first, batch.parts
        for name, values in batch.applied.items():
            applied_batches[name].append(values)
        if cell.target == "cumulative" and "" in batch.intervals:
            limits = (limit[:, panel.focus] - truth[panel.focus] for limit in batch.intervals[""])
            at_focus.append(np.column_stack([batch.errors[:, panel.focus], *limits]))
        for name, values in _pointwise(batch, truth, bias):
            means = [values.compress(mask, axis=1).mean(axis=1) for mask in masks.values()]
            region_means[name].append(np.array(means))
            if name in sums:
                sums[name] += values.sum(axis=0)

    replicates = np.concatenate(ids)
    order, count = np.argsort(replicates), len(replicates)
    joined = {name: np.hstack(pieces) for name, pieces in region_means.items()}
    complete = {name: means[:, order] for name, means in joined.items() if means.shape[1] == count}
    numbers = {name: np.concatenate(pieces) for name, pieces in applied_batches.items()}
    numbers = {name: values[order] for name, values in numbers.items() if len(values) == count}
    measures, mse, by_replicate = dict[tuple[str, str], Measure](), {}, {}
    paired: dict[tuple[str, str], Sample] = {}
    for index, (region, mask) in enumerate(masks.items()):
        samples = {name: means[index].copy() for name, means in complete.items()}
        measures |= {
            (region, k): v for k, v in _measures(samples, bias[mask], bool(without)).items()
        }
        mse[region] = samples["mse"]
        if panel.group:
            by_replicate[region] = samples
        else:
            by_replicate[region] = {k: v for k, v in (samples | numbers).items() if k in _RANKED_BY}
            if cell.target == "cumulative":
                of_replicates = samples | numbers if region == "total" else samples
                paired |= {
                    (region, k): x for k, x in _paired_samples(replicates[order], of_replicates)
                }
            if cell.target == "cumulative" and region == "total":
                applied_measures = applied.over_replicates(numbers, samples["spread"])
                measures |= {(region, name): value for name, value in applied_measures.items()}
    zipped = np.empty((0, 3))
    if at_focus and not without:
        zipped = np.concatenate(at_focus)[order[:_ZIP_PLOT_REPLICATES]]
    mcse = np.sqrt(sums["spread"] / (count * (count - 1) or np.nan))
    coverage = sums["coverage"] / (count if count and not without else np.nan)
    return CellSummary(
        replicates[order],
        measures,
        mse,
        bias,
        mcse,
        coverage,
        parts,
        without,
        by_replicate,
        zipped,
        paired,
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
        common = [name for name in groups[0] if all(name in group for group in groups)]
        samples = {name: np.mean([group[name] for group in groups], axis=0) for name in common}
        group_mse = np.array([group["mse"] for group in groups])
        mse[region] = samples["mse"] = metrics.mse_of_mean_rmse(group_mse)
        bias = np.sqrt([cell.measures[region, "bias2"].value for cell in having])
        measures |= {(region, k): v for k, v in _measures(samples, bias, bool(without)).items()}
    replicates = replicates if alike else none
    return CellSummary(replicates, measures, mse, none, none, none, {}, without, {})

"""A factorial study's results as a table of cells, and what its factors do to them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analysis.measures.cells import Panel
from analysis.measures.factors import base_name, factors, with_factors
from analysis.measures.metrics import Measure
from analysis.measures.paired import Sample, difference, weighted_sum
from analysis.measures.summary import Summary

METHOD = "base_estimator"
CONTRASTED = ("rmse", "coverage", "width", "interval_score", "declared")
_MOST_TERMS = 600


class Change(NamedTuple):
    """A factor moves the true curve by up to this `share` of its range, or only `scales` it."""

    factor: str
    share: float
    scales: bool


class Design:
    """`cells` has a row for each overall effect and estimator, with its level of each factor.

    `levels` has each factor that varies. Several DGPs, exposures or outcomes are factors too. A DGP
    or an estimator that lacks a setting stands at every level of it, so that it can be compared.
    """

    def __init__(self, summary: Summary) -> None:
        self.summary = summary
        designed = [factor for factor in factors(summary.study) if factor.designed]
        rows = [
            (place, panel.dgp, name, panel.exposure, panel.outcome or "")
            for place, panel in enumerate(summary.panels)
            for name in summary.estimators_of(panel.dgp)
            if summary.count(panel, name)
        ]
        frame = pd.DataFrame(rows, columns=["panel", "dgp", "estimator", "exposure", "outcome"])
        self.cells = with_factors(frame, designed)
        self.kinds = dict.fromkeys(("base_dgp", "exposure", "outcome"), "dgp")
        self.kinds |= {factor.name: factor.kind for factor in designed}
        self.numeric = [factor.name for factor in designed if factor.is_numeric]
        self.levels: dict[str, list[Any]] = {}
        for name in self.kinds:
            if len(levels := self.cells[name].dropna().unique().tolist()) > 1:
                self.levels[name] = sorted(levels) if name in self.numeric else levels
        self.numeric = [name for name in self.numeric if name in self.levels]
        self.settings = [factor.name for factor in designed if factor.name in self.levels]
        self.methods = list(dict.fromkeys(map(base_name, summary.estimators)))

    def __bool__(self) -> bool:
        return bool(self.settings)

    @cached_property
    def filled(self) -> pd.DataFrame:
        frame = self.cells.astype(dict.fromkeys(self.levels, object))
        for name, levels in self.levels.items():
            frame[name] = [levels if pd.isna(level) else [level] for level in frame[name]]
            frame = frame.explode(name, ignore_index=True)
        return frame

    def measured(self, metric: str, filled: bool = True) -> pd.DataFrame:
        """The cells that have this measure of the whole curve, as `value` and `mcse`."""
        frame, summary = self.filled if filled else self.cells, self.summary
        numbers = [
            summary.measure(summary.panels[place], name, "cumulative", "total", metric)
            for place, name in zip(frame.panel, frame.estimator, strict=True)
        ]
        values, mcses = np.reshape(numbers, (-1, 2)).T
        return frame.assign(value=values, mcse=mcses).dropna(subset="value")

    def sample(self, cell: Any, metric: str) -> Sample | None:
        key = self.summary.panels[cell["panel"]], cell["estimator"], "cumulative"
        return self.summary.cells[key].samples.get(("total", metric))

    def along(self, factor: str) -> Iterator[list[dict[str, Any]]]:
        """Each run of cells that differ in this factor alone, in the order of its levels."""
        others = [METHOD, *(name for name in self.levels if name != factor)]
        for _, run in self.cells.dropna(subset=factor).groupby(others, dropna=False, sort=False):
            cells = sorted(
                run.to_dict("records"), key=lambda c: self.levels[factor].index(c[factor])
            )
            if len(cells) > 1:
                yield cells

    def contrasts(self) -> pd.DataFrame:
        """The rows of contrasts.csv: each measure's change from one level to the next."""
        rows = [
            row
            for factor in self.settings
            for run in self.along(factor)
            for low, high in pairwise(run)
            for row in self._contrasts(factor, low, high)
        ]
        names = ["factor", "from", "to", "from_dgp", "from_estimator", "to_dgp", "to_estimator"]
        return pd.DataFrame(
            rows, columns=[*names, "exposure", "metric", "difference", "mcse", "outcome"]
        )

    def _contrasts(self, factor: str, low: Any, high: Any) -> Iterator[tuple[Any, ...]]:
        form = ".10g" if factor in self.numeric else ""
        where = [factor, format(low[factor], form), format(high[factor], form)]
        where += [cell[key] for cell in (low, high) for key in ("dgp", "estimator")]
        for metric in CONTRASTED:
            first, second = self.sample(low, metric), self.sample(high, metric)
            if first and second:
                yield *where, low["exposure"], metric, *difference(second, first), low["outcome"]

    def rates(self) -> Iterator[tuple[dict[str, Any], Measure]]:
        """For each run of sample sizes, its first cell and the slope of log RMSE on log n."""
        for run in self.along("n") if "n" in self.numeric else ():
            samples = [sample.log() for cell in run if (sample := self.sample(cell, "rmse"))]
            sizes = np.log([max(cell["n"], 1e-300) for cell in run])
            centred = sizes - sizes.mean()
            if len(samples) == len(run) and centred.any():
                yield run[0], weighted_sum(samples, centred / (centred @ centred))

    def truth_changes(self) -> Iterator[Change]:
        panels = self.summary.panels
        for factor in (name for name in self.settings if self.kinds[name] == "dgp"):
            pairs = {
                (a["panel"], b["panel"]) for run in self.along(factor) for a, b in pairwise(run)
            }
            gaps = [truth_gap(panels[a], panels[b]) for a, b in pairs]
            if (share := max((share for share, _ in gaps), default=0.0)) > 1e-3:
                yield Change(factor, share, all(scales for _, scales in gaps))

    def explained(self, metric: str) -> dict[str, float]:
        """Each term's share of the measure's variation over the cells; of its log, for a size.

        The terms are the main effects and then the pairs, each adjusted for those before it. A
        setting that only some methods or DGPs have is nested in them: it comes after them, and its
        absence from the others is no interaction. A pair that adds no columns is left out.
        """
        frame = self.measured(metric, filled=False)
        if metric in ("rmse", "width"):
            frame = frame[frame.value > 0]
            frame = frame.assign(value=np.log(frame.value), mcse=frame.mcse / frame.value)
        names = [name for name in (*self.levels, METHOD) if frame[name].nunique() > 1]
        nested = [name for name in names if frame[name].isna().any()]
        names = sorted(names, key=nested.__contains__)
        terms: Sequence[tuple[str, ...]] = [
            *combinations(names, 1),
            *sorted(combinations(names, 2), key=lambda pair: len(set(pair) & set(nested))),
        ]
        if not (total := float(np.sum((frame.value - frame.value.mean()) ** 2))):
            return {}
        columns, left, rank, shares = np.ones((len(frame), 1)), total, 1, {}
        for term in terms:
            codes = frame.groupby(list(term), dropna=False).ngroup().to_numpy()
            if columns.shape[1] + codes.max() < _MOST_TERMS:
                columns = np.c_[columns, codes[:, None] == np.arange(codes.max() + 1)]
                coefficients, _, new_rank, _ = np.linalg.lstsq(columns, frame.value)
                residuals, before = frame.value - columns @ coefficients, left
                if new_rank > rank:
                    left, rank = float(residuals @ residuals), int(new_rank)
                    shares[" by ".join(term)] = (before - left) / total
        noise = float(np.sum(frame.mcse**2)) / total
        return shares | {"the rest": left / total, "Monte Carlo error, within all those": noise}


def truth_gap(first: Panel, second: Panel) -> tuple[float, bool]:
    """The largest gap between two true curves where both are scored, over the larger's range; and
    whether one is a multiple of the other.
    """
    low, high = max(first.grid[0], second.grid[0]), min(first.grid[-1], second.grid[-1])
    if low >= high:
        return 1.0, False
    x = np.linspace(low, high, 101)
    a, b = (np.interp(x, panel.grid, panel.truth("cumulative")) for panel in (first, second))
    a, b = a - a[50], b - b[50]
    same_grid = np.array_equal(first.grid, second.grid)
    share = float(np.abs(a - b).max() / (max(np.ptp(a), np.ptp(b)) or 1.0))
    if same_grid and first.has_surface and second.has_surface:
        lags = np.union1d(first.lags, second.lags)
        a, b = ((p.surface @ (p.lags[:, None] == lags)).ravel() for p in (first, second))
        share = max(share, float(np.abs(a - b).max() / (max(np.ptp(a), np.ptp(b)) or 1.0)))
    # On different grids, interpolation alone makes a small gap.
    share = share if same_grid or share > 0.03 else 0.0
    return share, bool((a @ b) ** 2 >= (1 - 1e-9) * (a @ a) * (b @ b))

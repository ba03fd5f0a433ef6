"""What a study found, in a few sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from analysis.measures import comparisons, paper
from analysis.measures.cells import Panel
from analysis.measures.summary import Summary
from analysis.render.formats import measures

_MOST_PANELS = 12


def caveats(summary: Summary) -> Iterator[str]:
    """Whatever a reader must know before trusting the tables."""
    for problem in summary.results.unreadable:
        yield f"{problem}, so its fits are left out. Run the study again to recompute them."
    counts = {(p.dgp, k): summary.count(p, k) for p, k, _ in summary.cells}
    for count, what in (
        (0, "No replicate succeeded, so there are no results"),
        (1, "One replicate gives no standard error, squared bias or variance"),
    ):
        cells = [f"{name} on {dgp}" for (dgp, name), found in counts.items() if found == count]
        if len(cells) == len(counts):
            yield f"{what}."
        elif cells:
            more = f" and {len(cells) - 6} more" if len(cells) > 6 else ""
            yield f"{what}, for {', '.join(cells[:6])}{more}."
    if failed := summary.failures.total():
        yield (
            f"{failed:,} of {len(summary.fits):,} fits failed. Each measure rests on the "
            "successful ones, which may be the easier replicates."
        )
    asked = summary.study["replicates"]
    held = summary.fits.groupby(["dgp", "estimator"]).replicate
    done = {key: int((found < asked[key[0]][key[1]]).sum()) for key, found in held}
    if missing := sum(asked[dgp][name] - done.get((dgp, name), 0) for dgp, name in counts):
        yield f"The study is incomplete: {missing:,} fits have not been run."
    if extra := len(summary.fits) - sum(done.values()):
        yield f"The folder holds {extra:,} fits beyond those last asked for, and they are included."
    # Hashes of different lengths are of different kinds, and cannot be compared.
    hashed = summary.fits.dropna(subset="data")
    kinds = hashed.groupby(["dgp", "replicate", hashed.data.map(len)])
    if differing := int((kinds.data.nunique() > 1).sum()):
        yield (
            f"On {differing:,} replicates the estimators saw different data: the DGP is not a "
            "function of its random generator alone, or software changed between runs."
        )


def _accuracy(summary: Summary, panel: Panel) -> str | None:
    ranked = comparisons.ranking(summary, panel, "cumulative", "total")
    if not ranked:
        return None
    (value,) = measures([summary.measure(panel, ranked[0], "cumulative", "total", "rmse")])
    if len(ranked) == 1:
        return f"{panel.label}: {ranked[0]} has a cumulative RMSE of {value}."
    start = f"{panel.label}: {ranked[0]} has the lowest cumulative RMSE, {value}"
    pair = comparisons.compare(summary, panel, "cumulative", "total", ranked[1], ranked[0])
    if pair.replicates < comparisons.FEWEST_REPLICATES:
        return f"{start}, but there are too few replicates to rank the estimators."
    if close := comparisons.rivals(summary, panel, "cumulative", "total")[1:]:
        return f"{start}, but the evidence does not separate it from {', '.join(close)}."
    return f"{start}. The next, {ranked[1]}, has {measures([pair.ratio])[0]} times that."


def findings(summary: Summary, comparison: pd.DataFrame | None) -> Iterator[str]:
    yield from filter(None, (_accuracy(summary, panel) for panel in summary.panels[:_MOST_PANELS]))
    if len(summary.panels) > _MOST_PANELS:
        yield f"The tables have {len(summary.panels) - _MOST_PANELS} more scenarios."
    spans = []
    for name in summary.estimators:
        found = [
            summary.measure(p, name, "cumulative", "total", "coverage").value
            for p in summary.panels
        ]
        if np.isfinite(found).any():
            ends = dict.fromkeys(f"{end(found):.0%}" for end in (np.nanmin, np.nanmax))
            spans.append(f"{name} {' to '.join(ends)}")
    if spans:
        yield f"Coverage of the cumulative curve by 95% intervals: {'; '.join(spans)}."
    if comparison is not None and len(cells := paper.judged(comparison)):
        near = int((cells.z.abs() <= 3).sum())
        yield (
            f"{near} of {len(cells)} RMSE and coverage cells ({near / len(cells):.1%}) lie within "
            "3 combined Monte Carlo standard errors of the paper's."
        )

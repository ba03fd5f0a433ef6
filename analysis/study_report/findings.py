"""What a study found, in a few sentences."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analysis.measures import comparisons, paper
from analysis.measures.cells import Panel
from analysis.measures.spline_df import AUTO_DF, PREFIX, chooses_df, df_used
from analysis.measures.summary import Summary
from analysis.render.formats import measures, span
from analysis.results import Results, asked_for

_MOST_PANELS = 12

SHARED_OUTCOMES = (
    "The replicates are shifts of one series, and share its outcomes. The Monte Carlo standard "
    "errors do not allow for that: they treat the shifts as independent, so they may be too small, "
    "and do not say how the results would differ in another series."
)


def real_noise_dgps(summary: Summary) -> list[str]:
    """The DGPs whose replicates are shifts of a real series."""
    dgps = summary.study["dgps"].items()
    return [
        k for k, dgp in dgps if dgp.get("class") == "RealNoise" and "step_days" in dgp["settings"]
    ]


def _uneven_answers(summary: Summary) -> Iterator[str]:
    """A sentence for each estimator that gives limits, or a surface, in only some of its fits."""
    uneven: dict[str, str] = {}
    for (panel, name, _), cell in summary.cells.items():
        if 0 < cell.without_limits < len(cell.replicates):
            uneven[name] = "limits in only some fits, so the measures of its intervals are n/a"
        elif 0 < len(cell.replicates) < summary.count(panel, name):
            uneven[name] = "a surface in only some fits, which may be the easier ones"
    return (f"{name} gave {what}." for name, what in uneven.items())


def _df_ranges(used: Mapping[tuple[str, str], set[int]]) -> str:
    """Such as "98 to 294 for 'time' in mortality", from the df of each DGP and covariate."""
    parts = [f"{span(df)} for {term!r} in {dgp}" for (dgp, term), df in sorted(used.items())]
    more = f"; and {len(parts) - _MOST_PANELS} more" if len(parts) > _MOST_PANELS else ""
    return "; ".join(parts[:_MOST_PANELS]) + more


def chosen_df(results: Results) -> Iterator[str]:
    """A sentence on any df = "auto", and one for each estimator that was set to choose df."""
    fits = results.fits.select(["dgp", "estimator", "diagnostics"])
    used = defaultdict[tuple[str, str], set[int]](set)
    dgps = [name for name, record in results.study["dgps"].items() if record.get(AUTO_DF)]
    for row in fits.filter(pc.field("dgp").isin(pa.array(dgps, pa.string()))).to_pylist():
        for covariate, df in json.loads(row["diagnostics"] or "{}").get(AUTO_DF, {}).items():
            used[row["dgp"], covariate].add(df)
    if used:
        yield f"The df were chosen in each replicate, for all estimators: {_df_ranges(used)}."
    fits = fits.filter(pc.match_substring(pc.field("diagnostics"), PREFIX))
    for name, record in results.study["estimators"].items():
        if not (chooses_df(record, "trend") or chooses_df(record, "smooth")):
            continue
        used = defaultdict[tuple[str, str], set[int]](set)
        for row in fits.filter(pc.field("estimator") == name).to_pylist():
            for covariate, df in df_used(json.loads(row["diagnostics"])):
                used[row["dgp"], covariate].add(df)
        if used:
            yield f"{name} is set to choose df, and used {_df_ranges(used)}."


def caveats(summary: Summary) -> Iterator[str]:
    """Whatever a reader must know before trusting the tables."""
    for problem in summary.results.unreadable:
        yield f"{problem}, so its fits are left out. Run the study again to recompute them."
    if real_noise_dgps(summary):
        yield SHARED_OUTCOMES
    counts = {(p.dgp, k): summary.count(p, k) for p, k, _ in summary.cells}
    for count, what in (
        (0, "No replicate succeeded, so there are no results"),
        (1, "One replicate gives no standard error, squared bias or variance"),
    ):
        cells = [f"{name} on {dgp}" for (dgp, name), n in counts.items() if n == count]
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
    yield from chosen_df(summary.results)
    yield from _uneven_answers(summary)
    yield from summary.user_measures.problems
    if shard := summary.study.get("shard"):
        yield f"This is shard {shard[0]}/{shard[1]} of the study; `lagbench merge` joins shards."
    asked = {key: asked_for(summary.study, *key) for key in counts}
    held = summary.fits.groupby(["dgp", "estimator"]).replicate
    done = {key: int(replicates.isin(asked[key]).sum()) for key, replicates in held}
    if missing := sum(len(asked[key]) - done.get(key, 0) for key in counts):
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


def findings(
    summary: Summary, comparison: pd.DataFrame | None, each_scenario: bool = True
) -> Iterator[str]:
    panels = summary.tabled if each_scenario else []
    yield from filter(None, (_accuracy(summary, panel) for panel in panels[:_MOST_PANELS]))
    if len(panels) > _MOST_PANELS:
        yield f"The tables have {len(summary.tabled) - _MOST_PANELS} more scenarios."
    spans = []
    for name in summary.estimators:
        rates = [
            summary.measure(p, name, "cumulative", "total", "coverage") for p in summary.tabled
        ]
        if known := [rate.value for rate in rates if np.isfinite(rate.value)]:
            spans.append(f"{name} {span(known, '.0%')}")
    if spans:
        yield f"Coverage of the cumulative curve by 95% intervals: {'; '.join(spans)}."
    for target, limits, what in (("cumulative", True, "intervals"), ("surface", False, "surface")):
        if absent := [k for k in summary.estimators if k not in summary.giving(target, limits)]:
            yield f"There are no measures of the {what} for {', '.join(absent)}, which gave none."
    if comparison is not None and len(cells := paper.judged(comparison)):
        near = int((cells.z.abs() <= 3).sum())
        yield (
            f"{near} of {len(cells)} RMSE and coverage cells ({near / len(cells):.1%}) lie within "
            "3 combined Monte Carlo standard errors of the paper's."
        )


def warning_counts(fits: pd.DataFrame) -> Iterator[str]:
    """A line for each estimator that warned: in how many of its `fits`, and what most often."""
    for name, rows in fits.groupby("estimator"):
        if len(messages := rows.warnings.explode().dropna()):
            counts = messages.value_counts().sort_index()
            text = " ".join(str(counts.idxmax()).split())
            text = f"{text[:300]}..." if len(text) > 300 else text
            warned = f"{messages.index.nunique():,} of {len(rows):,} fits warned"
            yield f"{name}: {warned}. The commonest, in {counts.max():,}: {text}"

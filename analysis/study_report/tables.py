"""The tables of a study's report."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from analysis.measures import comparisons, paper
from analysis.measures.cells import REGIONS, TARGETS, Panel
from analysis.measures.degradation import Degradation
from analysis.measures.metrics import Measure
from analysis.measures.summary import Summary
from analysis.render.formats import MISSING, TextTable, measures
from analysis.results import Status

_MCSE = "Monte Carlo standard errors are in brackets. R is the number of successful replicates."
_TARGET = {"cumulative": "cumulative curve", "surface": "exposure-lag surface"}
_MOST_MESSAGES = 50

Columns = Mapping[str, tuple[str, str]]


def _count(summary: Summary, panel: Panel, name: str, target: str = "cumulative") -> str:
    failed = summary.failures[panel.dgp, name]
    return f"{summary.count(panel, name, target)}" + (f" ({failed} failed)" if failed else "")


def _rows(
    summary: Summary,
    keys: Sequence[tuple[Panel, str]],
    columns: Sequence[Sequence[str]],
    target: str = "cumulative",
) -> list[tuple[str, ...]]:
    """A row for each (panel, estimator): their names, the replicates, and a cell of each column."""
    return [
        (panel.label, name, _count(summary, panel, name, target), *cells)
        for (panel, name), *cells in zip(keys, *columns, strict=True)
    ]


def by_estimator(
    summary: Summary,
    target: str,
    columns: Columns,
    heading: tuple[str, str, str],
    keep: Callable[[Panel], bool] = lambda panel: True,
) -> TextTable:
    """A row for each panel and estimator; `columns` maps a header to (region, metric)."""
    giving = summary.giving(target)
    panels = filter(keep, summary.tabled)
    keys = [(p, k) for p in panels for k in summary.estimators_of(p.dgp) if k in giving]
    cells = []
    for region, metric in columns.values():
        scale = 1000 if metric in ("bias2", "variance") else 1
        column = measures([summary.measure(p, k, target, region, metric) for p, k in keys], scale)
        if metric == "rmse":
            best = {p: comparisons.winner(summary, p, target, region) for p in summary.tabled}
            stars = ("*" if best[panel] == name else "" for panel, name in keys)
            column = [star + cell for star, cell in zip(stars, column, strict=True)]
        cells.append(column)
    slug, title, caption = heading
    if absent := [name for name in summary.estimators if name not in giving]:
        caption += f" It is n/a for {', '.join(absent)}, with no surface."
    if any(metric == "rmse" for _, metric in columns.values()):
        caption += " A star marks an RMSE that paired tests resolve as the lowest."
    return TextTable(
        f"{slug}-{target}",
        f"{title}: {_TARGET[target]}",
        f"{caption} {_MCSE}".strip(),
        ["DGP", "Estimator", "R", *columns],
        _rows(summary, keys, cells, target),
    )


def over_whole_grid(metrics: Mapping[str, str]) -> Columns:
    """A column for each header and metric, in the region "total"."""
    return {header: ("total", metric) for header, metric in metrics.items()}


def _regional(**metrics: str) -> Columns:
    """A column for each metric = header, in each region."""
    return {f"{label} {r}": (r, metric) for metric, label in metrics.items() for r in REGIONS}


def overview(summary: Summary, target: str) -> TextTable:
    labels = {"RMSE": "rmse", "Bias2 x1000": "bias2", "Variance x1000": "variance"}
    labels |= {"Coverage": "coverage", "Width": "width"}
    return by_estimator(summary, target, over_whole_grid(labels), ("overview", "Whole grid", ""))


def by_region(summary: Summary, target: str) -> list[TextTable]:
    relative = (
        f"Relative RMSE is over the total RMSE of {summary.baseline} on the same DGP, both on "
        "the replicates where both succeeded."
    )
    quality = (
        "The interval score is the width plus 40 times any miss; lower is better. "
        "Bias-eliminated (BE) coverage is of the mean estimate instead of the truth."
    )

    def table(slug: str, title: str, caption: str, **metrics: str) -> TextTable:
        return by_estimator(summary, target, _regional(**metrics), (slug, title, caption))

    scaled = "Both are multiplied by 1000."
    widths = {"relative_rmse": "Relative", "width": "Width"}
    scores = {"interval_score": "Score", "bias_eliminated_coverage": "BE coverage"}
    return [
        table("accuracy", "RMSE and coverage", "", rmse="RMSE", coverage="Coverage"),
        table(
            "bias-variance", "Squared bias and variance", scaled, bias2="Bias2", variance="Variance"
        ),
        table("relative", "Relative RMSE and interval width", relative, **widths),
        table("interval-quality", "Interval quality", quality, **scores),
    ]


def own_measures(summary: Summary) -> TextTable:
    keys = [(panel, name) for panel, name in summary.user_measures.means if not panel.group]
    columns = []
    for name in summary.user_measures.names:
        means = [summary.user_measures.means[key][name] for key in keys]
        cells = measures([mean for mean, _ in means])
        for row, (_, count) in enumerate(means):
            if 0 < count < summary.count(*keys[row]):
                cells[row] += f" of {count}"
        columns.append(cells)
    return TextTable(
        "own-measures",
        "Your own measures",
        f"Means over the replicates for which each gave a number. {_MCSE}",
        ["DGP", "Estimator", "R", *summary.user_measures.names],
        _rows(summary, keys, columns),
    )


def leakage(summary: Summary) -> TextTable:
    heading = ("leakage", "Leakage into exposures with no effect", "The true curve is zero.")
    columns = _regional(rmse="RMSE", coverage="Coverage")
    return by_estimator(summary, "cumulative", columns, heading, lambda panel: panel.is_null)


def intervals(summary: Summary, target: str) -> TextTable:
    kinds = summary.interval_kinds
    keys = [
        (p, k, name) for p in summary.tabled for k, name in kinds if (p, k, target) in summary.cells
    ]
    columns = dict(_regional(coverage="Coverage"))
    columns |= {"Width": ("total", "width"), "Score": ("total", "interval_score")}
    cells = [
        measures(
            [summary.measure(p, k, target, r, f"{m}_{name}" if name else m) for p, k, name in keys]
        )
        for r, m in columns.values()
    ]
    labels = [(p.label, k, name or "reported", _count(summary, p, k)) for p, k, name in keys]
    return TextTable(
        f"intervals-{target}",
        f"Each interval of the estimators that give several: {_TARGET[target]}",
        _MCSE,
        ["DGP", "Estimator", "Interval", "R", *columns],
        [(*label, *row) for label, *row in zip(labels, *cells, strict=True)],
        labels=3,
    )


def paired(summary: Summary, target: str) -> TextTable:
    keys, pairs = [], []
    for panel in summary.tabled:
        ranked = comparisons.ranking(summary, panel, target, "total")
        for name in ranked[1:]:
            keys.append((panel.label, name, ranked[0]))
            pairs.append(comparisons.compare(summary, panel, target, "total", name, ranked[0]))
    columns = (
        [str(pair.replicates) for pair in pairs],
        measures([pair.difference for pair in pairs]),
        measures([pair.ratio for pair in pairs]),
        [pair.verdict for pair in pairs],
    )
    return TextTable(
        f"paired-{target}",
        f"Total RMSE against the leader: {_TARGET[target]}",
        "On the R replicates where both succeeded, with paired Monte Carlo standard errors. "
        f"The verdict is a paired t test's, at 5%, on {comparisons.FEWEST_REPLICATES} or more.",
        ["DGP", "Estimator", "Leader", "R", "Difference", "Ratio", "Verdict"],
        [(*key, *row) for key, *row in zip(keys, *columns, strict=True)],
        labels=3,
    )


def degradation(summary: Summary, joint: Degradation) -> TextTable:
    keys = list(dict.fromkeys((panel, name) for panel, name, _ in joint.ratios))
    columns = [measures([joint.ratios[p, k, region] for p, k in keys]) for region in REGIONS]
    columns.append([joint.counterparts[panel] for panel, _ in keys])
    return TextTable(
        "degradation",
        "Joint RMSE over single-exposure RMSE",
        f"Above 1, the cumulative curve is recovered worse among other exposures. {_MCSE}",
        ["DGP", "Estimator", "R", *(f"Ratio {r}" for r in REGIONS), "Single-exposure DGP"],
        _rows(summary, keys, columns),
    )


def against_paper(summary: Summary, comparison: pd.DataFrame, target: str) -> TextTable:
    total = comparison[(comparison.target == target) & (comparison.region == "total")]
    rmse, coverage = (total[total.metric == metric] for metric in ("rmse", "coverage"))
    panels = {(p.dgp, p.exposure): p for p in summary.panels}
    keys = [(panels[row.dgp, row.exposure], row.estimator) for row in rmse.itertuples()]
    columns = []
    for part in (rmse, coverage):
        columns.append(measures(list(map(Measure, part.value, part.mcse))))
        columns.append(measures(list(map(Measure, part.paper, part.paper_mcse))))
        columns.append([f"{z:z.1f}" if np.isfinite(z) else MISSING for z in part.z])
    return TextTable(
        f"paper-{target}",
        f"Beside the paper, over the whole grid: {_TARGET[target]}",
        f"z is the difference in combined MCSEs, allowing for the paper's rounding. {_MCSE}",
        ["DGP", "Estimator", "R", "RMSE", "Paper", "z", "Coverage", "Paper", "z"],
        _rows(summary, keys, columns),
    )


def paper_outliers(comparison: pd.DataFrame) -> TextTable:
    cells = paper.judged(comparison)
    labels = ["dgp", "exposure", "estimator", "target", "region", "metric"]
    rows = [
        (
            *row[labels],
            *measures([Measure(row.value, row.mcse), Measure(row.paper, row.paper_mcse)]),
            f"{row.z:.1f}",
        )
        for _, row in cells[cells.z.abs() > 3].iterrows()
    ]
    header = ["DGP", *(label.capitalize() for label in labels[1:]), "Ours", "Paper", "z"]
    title = "Cells beyond 3 combined MCSEs"
    return TextTable("paper-outliers", title, "", header, rows, labels=len(labels))


def timings(summary: Summary) -> TextTable:
    rows = []
    for dgp, name in product(summary.study["dgps"], summary.estimators):
        if (times := summary.seconds.get((dgp, name))) is not None:
            figures = (*np.quantile(times, [0.5, 0, 1]), times.sum())
            engine = summary.study["estimators"][name]["engine"]
            shown = [f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in figures]
            rows.append((dgp, name, engine, str(len(times)), *shown))
    return TextTable(
        "timings",
        "Seconds for a fit",
        "CPU time on one core, with intervals and effects, and without data generation or "
        "start-up. It is the wall's time for a GPU, and in a folder that has no other.",
        ["DGP", "Estimator", "Engine", "R", "Median", "Least", "Most", "Total"],
        rows,
        labels=3,
    )


def _messages(frame: pd.DataFrame, column: str, slug: str, title: str) -> TextTable:
    text = frame[column].astype(str).str.slice(0, 300)
    groups = frame.assign(text=text).groupby(["dgp", "estimator", "text"]).replicate
    counts = groups.agg(["size", "min"]).sort_values("size", ascending=False, kind="stable")
    rows = [(*key, str(size), str(first)) for key, size, first in counts.itertuples()]
    caption = (
        f"The {_MOST_MESSAGES} commonest of {len(rows)}." if len(rows) > _MOST_MESSAGES else ""
    )
    header = ["DGP", "Estimator", "Message", "Fits", "First replicate"]
    return TextTable(slug, title, caption, header, rows[:_MOST_MESSAGES], labels=3)


def failures(fits: pd.DataFrame) -> TextTable:
    return _messages(fits[fits.status != Status.OK], "error", "failures", "Failed fits")


def warnings(fits: pd.DataFrame) -> TextTable:
    warned = fits[["dgp", "estimator", "replicate", "warnings"]].explode("warnings").dropna()
    return _messages(warned, "warnings", "warnings", "Warnings")


def _settings(settings: Mapping[str, object]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in settings.items() if value is not None)


def design(summary: Summary) -> list[TextTable]:
    study = summary.study
    parts = [
        (kind[:-1], name, record["use"], _settings(record["settings"]))
        for kind in ("dgps", "estimators")
        for name, record in study[kind].items()
    ]
    grids: Sequence[Sequence[str]] = [
        (
            p.label,
            f"{len(p.grid)} values, {p.grid[0]:g} to {p.grid[-1]:g}",
            f"{p.lags[0]:g} to {p.lags[-1]:g}",
            f"{study['dgps'][p.dgp]['exposures'][p.exposure]['reference']:g}",
            f"{p.boundary[0]:.4g} to {p.boundary[1]:.4g}",
        )
        for p in summary.panels
    ]
    runs = study["versions"]
    versions = [
        (name, ", ".join(dict.fromkeys(run[name] for run in runs if name in run)))
        for name in dict.fromkeys(name for run in runs for name in run)
    ]
    seed = f"The seed is {study['seed']}."
    grid_header = ["DGP", "Grid", "Lags", "Reference", "Interior"]
    return [
        TextTable(
            "design", "Settings", seed, ["Kind", "Name", "Uses", "Settings"], parts, labels=4
        ),
        TextTable("grids", "Scoring", "", grid_header, grids, labels=5),
        TextTable("versions", "Versions", "", ["Software", "Version"], versions),
    ]


def headline(summary: Summary) -> list[TextTable]:
    """The tables that a run shows."""
    shown = [overview(summary, target) for target in TARGETS if summary.giving(target)]
    shown.insert(1, by_region(summary, "cumulative")[0])
    shown += [own_measures(summary), failures(summary.fits)]
    return [table for table in shown if table.rows]


def terminal(summary: Summary) -> str:
    shown = headline(summary)
    return "\n\n".join([*(table.text() for table in shown), shown[0].caption.replace(". ", ".\n")])

"""The sections of a study's report on its factors, chosen from its design."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from analysis.measures import comparisons
from analysis.measures.cells import Panel
from analysis.measures.design import METHOD, Design
from analysis.render.document import Plot, Section
from analysis.render.formats import TextTable, measures, span
from analysis.study_report import design_figures as figures
from analysis.study_report.design_figures import called, label, shown

MANY_SCENARIOS = 10
"""With more, a factorial study's report draws a few scenarios, and folds its long tables."""
_MOST_FACTORS, _MOST_SHOWN, _MOST_RATES = 4, 5, 24


def is_large(design: Design) -> bool:
    return bool(design) and len(design.summary.panels) > MANY_SCENARIOS


def spanning(design: Design) -> list[Panel]:
    """A few scenarios, evenly from the first to the last."""
    panels = design.summary.panels
    return [panels[k] for k in np.linspace(0, len(panels) - 1, _MOST_SHOWN).round().astype(int)]


def _headline_metrics(design: Design) -> list[str]:
    return [name for name in ("rmse", "coverage", "declared") if len(design.measured(name))]


def truth_remarks(design: Design) -> tuple[list[str], list[str]]:
    """Remarks on an `effect` that scales the truth, and cautions on any other change of it."""
    remarks, cautions = [], []
    for factor, share, scales in design.truth_changes():
        if factor == "effect" and scales:
            remarks.append("effect scales the truth, as it is meant to.")
            continue
        uses = {record["use"] for record in design.summary.study["dgps"].values()}
        advice = " In drawn, set strength_n to hold it." * (factor == "n" and "drawn" in uses)
        cautions.append(
            f"{factor} changes the truth, by up to {share:.0%} of its range from one level to the "
            f"next. So a difference along {factor} is also one of what is estimated.{advice}"
        )
    return remarks, cautions


def findings(design: Design) -> Iterator[str]:
    summary = design.summary
    sizes = " by ".join(f"{called(name)} ({len(levels)})" for name, levels in design.levels.items())
    yield f"The design is {sizes}, with the numbers of levels in brackets."
    yield from truth_remarks(design)[0]
    if any(record.get("stream") for record in summary.study["dgps"].values()):
        yield "Some scenarios share their random numbers. contrasts.csv allows for that."
    for metric in _headline_metrics(design):
        if len(shares := design.explained(metric)) > 3:
            terms = sorted(list(shares)[:-2], key=lambda term: -shares[term])[:2]
            listed = " and ".join(f"{called(term)} ({shares[term]:.0%})" for term in terms)
            yield f"{label(metric)} varies most with {listed}."
    if len(summary.estimators) > 1:
        wins = Counter(
            comparisons.winner(summary, p, "cumulative", "total") for p in summary.panels
        )
        best = [f"{name} in {count}" for name, count in wins.most_common() if name][:5]
        lowest = f"the lowest cumulative RMSE for {', '.join(best)}; {wins[None]} are unresolved"
        found = lowest if best else "no clear winner in any"
        yield f"Of {len(summary.panels)} scenarios, paired tests find {found}."
    slopes: dict[str, list[float]] = {}
    for cell, slope in design.rates():
        slopes.setdefault(cell[METHOD], []).append(slope.value)
    if slopes:
        listed = "; ".join(f"{name} {span(values, '.2f')}" for name, values in slopes.items())
        yield f"The RMSE falls as n to the power: {listed}."


def explained_table(design: Design) -> TextTable:
    shares = {name: x for name in _headline_metrics(design) if (x := design.explained(name))}
    terms = list(dict.fromkeys(term for by_term in shares.values() for term in by_term))
    rows = [
        (called(term), *(f"{x[term]:z.1%}" if term in x else "" for x in shares.values()))
        for term in terms
        if " by " not in term or any(x.get(term, 0) >= 0.005 for x in shares.values())
    ]
    caption = (
        "Shares of the sum of squares over all the cells, in an analysis of variance. Each term is "
        "adjusted for those above it, which matters only if combinations were left out. A setting "
        "that only some methods have is nested in them. Pairs "
        "below 0.5% are not listed. A share means little unless it is well above the last row's."
    )
    header = ("term", *("log RMSE" if name == "rmse" else label(name) for name in shares))
    return TextTable("explained", "How much each factor explains", caption, header, rows, labels=1)


def margins_table(design: Design) -> TextTable:
    """Each estimator's measures over all the scenarios."""
    summary, metrics = design.summary, _headline_metrics(design)
    rows = []
    for name, cells in design.cells.groupby("estimator", sort=False):
        texts = []
        for metric in metrics:
            numbers = (
                summary.measure(summary.panels[k], name, "cumulative", "total", metric)
                for k in cells.panel
            )
            values = pd.Series([number.value for number in numbers]).dropna()
            form = ".3g" if metric == "rmse" else ".2f"
            texts.append(
                f"{values.median():{form}} ({span(values.tolist(), form)})" if len(values) else ""
            )
        rows.append((name, str(len(cells)), *texts))
    caption = "The median and the range over the scenarios. factorial.csv has each, with its MCSE."
    header = ("Estimator", "Scenarios", *map(label, metrics))
    return TextTable(
        "margins", "The cumulative curve, over all scenarios", caption, header, rows, 1
    )


def _rates_table(design: Design) -> TextTable:
    rates, others = list(design.rates()), [name for name in design.levels if name != "n"]
    rows = [
        (cell[METHOD], *("" if pd.isna(cell[k]) else shown(cell[k]) for k in others), text)
        for (cell, _), text in zip(rates, measures([slope for _, slope in rates]), strict=True)
    ]
    caption = (
        "The least-squares slope of log RMSE on log n, with its MCSE. It is -0.5 for a correct "
        "parametric model, and nearer 0 where bias remains."
    )
    header = ("estimator", *map(called, others), "slope")
    return TextTable("convergence", "Rate of convergence", caption, header, rows, len(header) - 1)


def line_plot(design: Design, metric: str, factor: str) -> Plot:
    what = (
        "The share of replicates that declare an effect,"
        if metric == "declared"
        else f"{label(metric)} of the cumulative curve,"
    )
    caption = f"{what} against {factor}, with 95% Monte Carlo bands."
    caption += " With no effect, that is the rate of false alarms." * (metric == "declared")
    slug = "".join(
        char if char.isalnum() and char.isascii() else "-"
        for char in f"{'power' if metric == 'declared' else metric}-by-{factor}"
    )
    draw = partial(figures.against_factor, design, metric, factor)
    return Plot(slug, caption + figures.lines_slice(design, factor).caption(design), draw)


def every_line_plot(design: Design) -> list[Plot]:
    """For each measure of the whole curve, and each numeric factor."""
    cells = (
        cell for (_, _, target), cell in design.summary.cells.items() if target == "cumulative"
    )
    metrics = dict.fromkeys(
        metric for cell in cells for region, metric in cell.measures if region == "total"
    )
    return [line_plot(design, metric, factor) for metric in metrics for factor in design.numeric]


def sections(design: Design) -> Sequence[Section]:
    metrics, overview = _headline_metrics(design), list[Any]()
    if len(figures.loops(design)) <= figures.MOST_LOOPS:
        caption = (
            "A nested-loop plot of the cumulative curve: every combination, in the order that the "
            "grey steps show. An estimator that lacks a setting is the same at each of its levels."
        )
        overview.append(Plot("nested-loop", caption, partial(figures.nested_loop, design, metrics)))
    overview += [margins_table(design), explained_table(design)]
    for metric in metrics if len(design.levels) > 1 else ():
        caption = f"{label(metric)} over two factors.{figures.maps_slice(design).caption(design)}"
        slug = f"heat-map-{'power' if metric == 'declared' else metric}"
        overview.append(Plot(slug, caption, partial(figures.heat_maps, design, metric)))
    content = [Section("Factors", overview)]
    for factor in design.numeric[:_MOST_FACTORS]:
        items: list[Any] = [line_plot(design, metric, factor) for metric in metrics]
        details: list[TextTable] = []
        if factor == "n" and (rates := _rates_table(design)).rows:
            held = figures.lines_slice(design, "n").caption(design)
            caption = f"RMSE against n, both on logarithmic scales.{held}"
            items.append(
                Plot(
                    "convergence",
                    caption,
                    partial(figures.against_factor, design, "rmse", "n", True),
                )
            )
            (details if len(rates.rows) > _MOST_RATES else items).append(rates)
        content.append(Section(f"Along {factor}", items, details=details))
    return content


def folded(section: Section) -> Section:
    """The section with its long tables shown only on request."""
    long = [
        x for x in section.items if isinstance(x, TextTable) and len(x.rows) > 3 * MANY_SCENARIOS
    ]
    items = [item for item in section.items if not any(item is table for table in long)]
    details = [*long, *section.details]
    return Section(section.title, items, section.points, section.cautions, details=details)

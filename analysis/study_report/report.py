"""A study's report: what goes in it, and in what order."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from analysis.measures import comparisons, paper
from analysis.measures.cells import TARGETS, Panel
from analysis.measures.degradation import Degradation, degradation
from analysis.measures.design import Design
from analysis.measures.factors import factors
from analysis.measures.summary import Summary
from analysis.render.document import Plot, Section, write_document
from analysis.render.formats import frame_to_csv, span
from analysis.study_report import ademp, applied, factorial, figures, findings, groups, tables

_PANELS_IN_A_FIGURE = 5
_MOST_PANELS = 25
_BARS = "Bars are 95% Monte Carlo intervals."


def _plots(
    summary: Summary,
    slug: str,
    caption: str,
    draw: Callable[..., Figure],
    *args: Any,
    panels: Sequence[Panel] | None = None,
) -> Iterator[Plot]:
    """As many figures as the panels need, evenly filled."""
    chosen = [p for p in (summary.panels if panels is None else panels) if p in summary.drawn]
    chosen = chosen[:_MOST_PANELS]
    pages = -(-len(chosen) // _PANELS_IN_A_FIGURE)
    for page in range(pages):
        part = chosen[page * len(chosen) // pages : (page + 1) * len(chosen) // pages]
        name = slug if pages == 1 else f"{slug}-{page + 1}"
        yield Plot(name, caption, partial(draw, summary, part, *args))


def _target_section(summary: Summary, target: str) -> Section:
    panels = [panel for panel in summary.panels if target == "cumulative" or panel.has_surface]
    plots = partial(_plots, summary, panels=panels)
    has_limits = bool(summary.giving(target, limits=True))
    if target == "cumulative":
        caption = "Mean estimates against the truth. The boundary region is shaded."
        first = [*plots("mean-curves", caption, figures.mean_curves)]
        caption = "Bias, with 95% Monte Carlo bands, and coverage along the exposure range."
        last = [*plots("pointwise", caption, figures.pointwise)]
        caption = (
            "A zip plot: each replicate's 95% interval at one value, ranked by how far the truth "
            "is from its estimate, in percent. The misses should begin at the dashed line."
        )
        last += plots("zip", caption, applied.zip_plot) if has_limits else ()
    else:
        caption = "The true surface and each mean estimate, on the link scale."
        first = [*plots("surface-mean", caption, figures.surface_maps, "mean")]
        last = []
        for what in ("bias", "coverage") if has_limits else ("bias",):
            last += plots(f"surface-{what}", f"Pointwise {what}.", figures.surface_maps, what)
    split = f"RMSE, divided in proportion to squared bias and variance. {_BARS}"
    covered = f"Coverage of pointwise 95% intervals. {_BARS}"
    accuracy, *others = tables.by_region(summary, target)
    items = [
        *first,
        *plots(f"rmse-{target}", split, figures.rmse_split, target),
        *(plots(f"coverage-{target}", covered, figures.coverage, target) if has_limits else ()),
        accuracy,
        tables.paired(summary, target),
    ]
    title = "Cumulative curve" if target == "cumulative" else "Surface"
    return Section(title, [*items, *last], details=[tables.overview(summary, target), *others])


def _result_sections(
    summary: Summary, single: Summary | None, comparison: pd.DataFrame | None
) -> Iterator[Section]:
    plots = partial(_plots, summary)
    targets = TARGETS if any(panel.has_surface for panel in summary.panels) else TARGETS[:1]
    yield from (_target_section(summary, target) for target in targets if summary.giving(target))
    if any((listed := applied.tables(summary))[0].rows):
        yield Section("Applied measures", listed)
    if summary.groups:
        yield groups.section(summary)
    if summary.user_measures.names:
        yield Section("Your own measures", [tables.own_measures(summary)])
    joint = degradation(summary, single) if single else Degradation({}, {}, [])
    if joint.ratios or any(panel.is_null for panel in summary.panels):
        matched = list(dict.fromkeys(panel for panel, _, _ in joint.ratios))
        caption = f"Joint over single-exposure RMSE of the cumulative curve. {_BARS}"
        drawn = plots("degradation", caption, figures.degradation, joint, panels=matched)
        listed = [tables.degradation(summary, joint), tables.leakage(summary)]
        title = "Other exposures" if joint.ratios else "Leakage"
        yield Section(title, [*drawn, *listed], cautions=joint.cautions)
    with_parts = [name for (_, name, _), cell in summary.cells.items() if cell.parts]
    inside: list[Plot] = []
    if summary.interval_kinds:
        caption = (
            f"Cumulative coverage by each interval of the estimators that give several. {_BARS}"
        )
        inside += plots("intervals", caption, figures.interval_kinds)
    for name in with_parts[:1]:
        caption = f"The parts of one fit of {name}; for DLNAM, one member's weighted subnetworks."
        inside += plots("parts", caption, figures.parts, name)
    if inside:
        details = [tables.intervals(summary, target) for target in TARGETS]
        yield Section("Inside the fits", inside, details=details)
    if comparison is not None and len(paper.judged(comparison)):
        caption = "Every RMSE and coverage cell against that of Helmersson and others."
        plot = Plot("paper", caption, partial(figures.against_paper, summary, comparison))
        curve, surface = (tables.against_paper(summary, comparison, target) for target in TARGETS)
        outliers = tables.paper_outliers(comparison)
        yield Section("The paper", [plot, curve, outliers], details=[surface])


def sections(
    summary: Summary,
    single: Summary | None = None,
    comparison: pd.DataFrame | None = None,
    in_full: bool = False,
) -> list[Section]:
    """The report's content. Its figures are drawn only when they are asked for.

    A large factorial study has figures of only a few single scenarios, unless `in_full`.
    """
    design = Design(summary)
    cautions = [*findings.caveats(summary), *factorial.truth_remarks(design)[1]]
    is_large = factorial.is_large(design) and not in_full
    summary.drawn = factorial.spanning(design) if is_large else summary.panels
    points = [*(factorial.findings(design) if design else ())]
    points += findings.findings(summary, comparison, each_scenario=not is_large)
    if is_large:
        points.append(
            f"The figures of single scenarios show {len(summary.drawn)} of them, from the first to "
            "the last. The long tables are folded."
        )
    elif len(summary.panels) > _MOST_PANELS or len(summary.estimators) > figures.MOST_ESTIMATORS:
        cautions.append(
            f"Figures show the first {_MOST_PANELS} scenarios and {figures.MOST_ESTIMATORS} "
            "estimators; the tables have them all."
        )
    content = [Section("Findings", (), points, cautions)]
    if summary.seconds:
        content += factorial.sections(design) if design else ()
        content += _result_sections(summary, single, comparison)
    trouble = [t for t in (tables.failures(summary.fits), tables.warnings(summary.fits)) if t.rows]
    content.append(Section("Failures and warnings", trouble or ["No fit failed, and none warned."]))
    if summary.seconds:
        caption = f"Accuracy against the median time for a fit. {_BARS}"
        cost = _plots(summary, "cost", caption, figures.cost)
        content.append(Section("Timings", [*cost, tables.timings(summary)]))
    caption = "The true curves and surfaces, on the link scale."
    truth = _plots(summary, "truth", caption, figures.true_surfaces)
    content += [Section("Design", [*truth, *tables.design(summary)]), ademp.section(summary)]
    return list(map(factorial.folded, content)) if is_large else content


def write_report(
    summary: Summary,
    folder: Path,
    single: Summary | None = None,
    design: paper.PaperDesign | None = None,
    opening: Sequence[Section] = (),
    boards: Mapping[str, pd.DataFrame] | None = None,
) -> Path:
    """Write a study's report into `folder`, and return its page.

    `single` holds single-exposure fits of the surfaces that `summary` fits jointly. The `opening`
    sections come before the study's own, and `boards` are a suite's CSV files, by their names.
    """
    folder.mkdir(parents=True, exist_ok=True)
    comparison = paper.beside_paper(summary.frame, design) if design else None
    frames = {
        "summary": summary.frame,
        "factorial": summary.factorial if factors(summary.study) else None,
        "contrasts": factored.contrasts() if (factored := Design(summary)) else None,
        "paired": comparisons.all_pairs(summary),
        "paper": comparison,
        **dict.fromkeys(f"leaderboard{side}" for side in ("", "-tails", "-surface", "-lags")),
        **(boards or {}),
    }
    for name, frame in frames.items():
        (folder / f"{name}.csv").unlink(missing_ok=True)
        if frame is not None:
            (folder / f"{name}.csv").write_text(frame_to_csv(frame), encoding="utf-8")

    counts = [summary.count(panel, name) for panel, name, _ in summary.cells]
    lead = (
        f"A Monte Carlo study by lagbench. DGPs: {len(summary.study['dgps'])}. Estimators: "
        f"{len(summary.estimators)}. Successful replicates of each pair: {span(counts)}. Effects "
        "are on the link scale, and Monte Carlo standard errors are in brackets."
    )
    downloads = [f"{name}.csv" for name, frame in frames.items() if frame is not None]
    content = [*opening, *sections(summary, single, comparison)]
    return write_document(folder, summary.study["name"], lead, content, downloads)

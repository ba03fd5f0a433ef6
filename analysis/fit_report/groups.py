"""The section of a fit's report on the groups' own effects."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from analysis.fit_report.estimates import TableFit, measure, natural
from analysis.fit_report.figures import curve
from analysis.fit_report.group_table import NUMBERS, end_titles, first_summaries, table
from analysis.render import style
from analysis.render.document import Plot, Section
from analysis.render.formats import TextTable

_MOST_LISTED, _MOST_DRAWN = 500, 24


def forest(fit: TableFit, exposure: str) -> Figure:
    rows, ends = first_summaries(fit, exposure, _MOST_DRAWN), end_titles(fit)
    groups, names = list(rows.group.unique()), list(rows.estimator.unique())
    titles = [f"{measure(fit)} {title}" for title in ends.values()]
    height = max(1.2, len(groups) * (0.12 + 0.08 * len(names)))
    figure, axes = style.panel_grid(1, titles, height, sharey=True)
    for ax, key in zip(axes[0], ends, strict=True):
        ax.axvline(natural(fit, 0.0), **style.GUIDE)
        chosen = rows[rows.quantity == key]
        for row in chosen.itertuples():
            shift = 0.7 * ((names.index(row.estimator) + 0.5) / len(names) - 0.5)
            place = groups.index(row.group) + shift
            index = fit.estimators.index(row.estimator)
            ax.plot([row.lower, row.upper], [place, place], color=style.colour(index))
            ax.plot(row.estimate, place, **style.point(index), markersize=4)
        # One group with few events must not squeeze all the others.
        usual = 8 * chosen.upper.median() - 7 * chosen.estimate.median()
        ax.set_xlim(right=np.nanmin([ax.get_xlim()[1], max(usual, chosen.estimate.max() * 1.05)]))
    axes[0, 0].set_yticks(range(len(groups)), [style.short(group) for group in groups])
    axes[0, 0].set_ylim(len(groups) - 0.5, -0.5)
    style.legend(figure, [(name, style.point(fit.estimators.index(name))) for name in names])
    return figure


def curves(fit: TableFit, exposure: str) -> Figure:
    rows = fit.group_curves(exposure)
    groups = list(rows.group.unique()[:_MOST_DRAWN])
    figure, axes = style.small_multiples(groups, measure(fit), 4, sharex=True, sharey=True)
    for ax, group in zip(axes, groups, strict=True):
        ax.axhline(natural(fit, 0.0), **style.GUIDE)
        for name, estimates in rows[rows.group == group].groupby("estimator"):
            curve(fit, ax, estimates, fit.estimators.index(name), 0.12)
        ax.set_xlabel(style.short(exposure))
    drawn = rows[rows.group.isin(groups)]
    low, high = np.nanquantile(np.r_[0, drawn[NUMBERS].to_numpy().ravel()], [0.005, 0.995])
    margin = 0.15 * (high - low or 1.0)
    axes[0].set_ylim(*natural(fit, np.array([low - margin, high + margin])))
    names = rows.estimator.unique()
    style.legend(figure, [(name, style.line(fit.estimators.index(name))) for name in names])
    return figure


def sections(fit: TableFit, exposure: str, number: str) -> list[Section]:
    """One section, or none if no estimator gives the groups effects of their own."""
    if not (total := fit.group_curves(exposure).group.nunique()):
        return []
    some = f" These are the first {_MOST_DRAWN} of {total:,} groups." if total > _MOST_DRAWN else ""
    caption = (
        f"Each group's cumulative {measure(fit).lower()} against {fit.reference(exposure)}, over "
        f"the range of its own data, with pointwise 95% intervals.{some}"
    )
    items: list[Plot | TextTable] = [
        Plot(f"group-curves-{number}", caption, partial(curves, fit, exposure))
    ]
    if listed := table(fit, exposure, number, _MOST_LISTED):
        caption = (
            f"At each group's own percentiles, against its own minimum, with 95% intervals.{some}"
        )
        items += [Plot(f"group-forest-{number}", caption, partial(forest, fit, exposure)), *listed]
    return [Section(f"Effect of {exposure} in each group", items)]

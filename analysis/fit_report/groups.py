"""The section of a fit's report on the groups' own effects."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.fit_report.estimates import TableFit
from analysis.fit_report.figures import curve, measure, natural
from analysis.fit_report.tables import contrast, contrast_key, with_limits
from analysis.render import style
from analysis.render.document import Section
from analysis.render.formats import TextTable
from analysis.render.style import Plot

MOST_PRINTED, _MOST_LISTED, _MOST_DRAWN = 20, 500, 24
_NUMBERS = ["estimate", "lower", "upper"]


def _summaries(fit: TableFit, exposure: str, most: int) -> pd.DataFrame:
    rows = fit.summaries().dropna(subset="group")
    rows = rows[rows.exposure == exposure]
    return rows[rows.group.isin(rows.group.unique()[:most])]


def _ends(fit: TableFit) -> dict[str, str]:
    """The summaries of the effect at the lowest and the highest percentile, with their titles."""
    ranks = fit.record["model"]["percentiles"]
    return {f"{contrast_key(fit)}_p{p:g}": f"at {p:g}%" for p in (min(ranks), max(ranks))}


def table(fit: TableFit, exposure: str, number: str, most: int) -> list[TextTable]:
    """One table of the first groups' summaries, or none if no estimator gives any."""
    if (summaries := _summaries(fit, exposure, most)).empty:
        return []
    ends, body = _ends(fit), []
    for (group, name), rows in summaries.groupby(["group", "estimator"], sort=False):
        quantities = dict(zip(rows.quantity, rows[_NUMBERS].to_numpy(), strict=True))
        effects = (contrast(fit, quantities[key]) for key in ends)
        forward = quantities.get("af_forward")
        share = "" if forward is None else with_limits(forward, "{:z.2%}".format)
        minimum = with_limits(quantities["minimum"], "{:.6g}".format)
        body.append((group, name, minimum, *effects, share))
    places = {group: k for k, group in enumerate(dict.fromkeys(row[0] for row in body))}
    body.sort(key=lambda row: places[row[0]])
    header = ("group", "estimator", "minimum at (95%)", *ends.values(), "attributable")
    total = fit.group_curves(exposure).group.nunique()
    some = f": {most} of {total:,} groups" if total > most else ""
    title = f"Each group's effect of {exposure}{some}"
    caption = (
        f"The {measure(fit).lower()} is at the group's own percentiles, against its own minimum. "
        f"The attributable fraction is forward, against {fit.reference(exposure)}. "
        "summaries.csv has every group and quantity."
    )
    kept = slice(None if any(row[-1] for row in body) else -1)
    rows = [row[kept] for row in body]
    return [TextTable(f"groups-{number}", title, caption, header[kept], rows)] if body else []


def forest(fit: TableFit, exposure: str) -> Figure:
    rows, ends = _summaries(fit, exposure, _MOST_DRAWN), _ends(fit)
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
    low, high = np.nanquantile(np.r_[0, drawn[_NUMBERS].to_numpy().ravel()], [0.005, 0.995])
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

"""The section of a fit's report on the groups' own effects."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.fit_report.axes import (
    BAND,
    curve,
    height_of_minimum,
    set_effect_axis,
    set_exposure_axis,
)
from analysis.fit_report.estimates import TableFit, measure, natural
from analysis.fit_report.group_table import headline_titles, summarised, table
from analysis.fit_report.tables import contrast
from analysis.fit_report.wording import called, reference
from analysis.render import style
from analysis.render.document import Plot, Section
from analysis.render.formats import TextTable

_MOST_LISTED, _MOST_DRAWN = 500, 24
_PERCENTILE: dict[str, Any] = {"color": "0.3", "linewidth": 0.8, "linestyle": ":"}
_MINIMUM: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": ""}


def _forest_panel(fit: TableFit, ax: Axes, rows: list[tuple[float, str, Any]], pooled: int) -> None:
    """Each of the `rows` is a height, an estimator and its numbers. Those from `pooled` are so."""
    ax.axvline(natural(fit, 0.0), **style.GUIDE)
    beside: Any = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": 7.5}
    for height, name, numbers in rows:
        index, is_pooled = fit.estimators.index(name), height > pooled - 0.5
        ax.plot(numbers[1:], [height, height], color=style.colour(index))
        look: Any = style.point(index) | ({"marker": "D"} if is_pooled else {})
        ax.plot(numbers[0], height, markersize=6 if is_pooled else 4, **look)
        ax.text(1.02, height, contrast(fit, numbers), **beside, weight=700 if is_pooled else 400)
    # One group with few events must not squeeze all the others.
    estimates, _, uppers = np.transpose([numbers for *_, numbers in rows])
    if np.isfinite(uppers).any():
        usual = 8 * np.nanmedian(uppers) - 7 * np.median(estimates)
        ax.set_xlim(right=min(ax.get_xlim()[1], max(usual, estimates.max() * 1.05)))


def forest(fit: TableFit, exposure: str) -> Figure:
    groups = summarised(fit, exposure, _MOST_DRAWN)
    titles = headline_titles(fit, exposure, groups)
    names = list(dict.fromkeys(name for by_estimator in groups.values() for name in by_estimator))
    lines = [*groups.values(), fit.quantities(exposure)]
    figure, axes = style.panel_grid(
        1,
        [f"{measure(fit)} {title}" for title in titles.values()],
        max(1.2, len(lines) * (0.08 + 0.16 * len(names))),
        sharey=True,
    )
    figure.set_figwidth(max(7.0, 1.4 + 3.8 * len(titles)))
    for ax, key in zip(axes[0], titles, strict=True):
        rows = [
            (place + 0.85 * ((k + 0.5) / len(names) - 0.5), name, by_estimator[name][key])
            for place, by_estimator in enumerate(lines)
            for k, name in enumerate(names)
            if key in by_estimator.get(name, ())
        ]
        _forest_panel(fit, ax, rows, len(groups))
        ax.axhline(len(groups) - 0.5, color="0.8", linewidth=0.6)
    axes[0, 0].set_yticks(range(len(lines)), [*map(style.short, groups), "Pooled"])
    axes[0, 0].set_ylim(len(lines) - 0.5, -0.5)
    style.legend(figure, [(name, style.point(fit.estimators.index(name))) for name in names])
    against = "" if all("increment" in key for key in titles) else " against each row's minimum"
    figure.suptitle(f"Effects{against}, with 95% intervals", fontsize=9.5)
    return figure


def _outer_values(quantities: dict[str, Any]) -> list[float]:
    values = [numbers[0] for key, numbers in quantities.items() if key.startswith("value_p")]
    return [min(values), max(values)] if values else []


def curves(fit: TableFit, exposure: str) -> Figure:
    rows = fit.group_curves(exposure)
    groups = list(rows.group.unique()[:_MOST_DRAWN])
    figure, axes = style.small_multiples(groups, measure(fit), 4, sharex=True, sharey=True)
    seen, marks = [np.zeros(1)], {}
    for ax, group in zip(axes, groups, strict=True):
        ax.axhline(natural(fit, 0.0), **style.GUIDE)
        by_estimator = fit.quantities(exposure, group)
        ends = _outer_values(next(iter(by_estimator.values()), {}))
        for value in ends:
            ax.axvline(value, **_PERCENTILE)
            ranks = fit.record["model"]["percentiles"]
            marks[f"{min(ranks):g}% and {max(ranks):g}%"] = _PERCENTILE
        for name, estimates in rows[rows.group == group].groupby("estimator"):
            look = style.line(fit.estimators.index(name))
            curve(fit, ax, estimates, look, 0.12)
            if (minimum := by_estimator.get(name, {}).get("minimum")) is not None:
                height = natural(fit, height_of_minimum(estimates, minimum[0]))
                ax.plot(
                    minimum[0], height, **_MINIMUM, color=look["color"], markeredgecolor="black"
                )
                marks["minimum"] = _MINIMUM | {"color": "black"}
            inner = estimates[estimates.value.between(*ends)] if ends else estimates
            seen.append(inner[["estimate", "lower", "upper"]].to_numpy().ravel())
        set_exposure_axis(fit, ax, exposure)
    low, high = np.nanquantile(np.concatenate(seen), [0.001, 0.999])
    room = 0.4 * (high - low)
    set_effect_axis(fit, axes[0], min(1.4 * low, -room / 8), high + room)
    keys = [(name, style.line(fit.estimators.index(name))) for name in rows.estimator.unique()]
    style.legend(figure, [*keys, *marks.items(), BAND])
    figure.suptitle(f"Against {reference(fit, exposure)}", fontsize=9.5)
    return figure


def sections(fit: TableFit, exposure: str, number: str) -> list[Section]:
    """One section, or none if no estimator gives the groups effects of their own."""
    if not (total := fit.group_curves(exposure).group.nunique()):
        return []
    some = f" These are the first {_MOST_DRAWN} of {total:,} groups." if total > _MOST_DRAWN else ""
    caption = (
        f"Each group's cumulative {measure(fit).lower()} against {reference(fit, exposure)}, over "
        f"the range of its own data, with pointwise 95% intervals.{some}"
    )
    items: list[Plot | TextTable] = [
        Plot(f"group-curves-{number}", caption, partial(curves, fit, exposure))
    ]
    if listed := table(fit, exposure, number, _MOST_LISTED):
        caption = (
            "Cumulative effects, with 95% intervals. Percentiles are each row's own, and so is the "
            f"minimum that they are against. Pooled is the estimator's overall curve.{some}"
        )
        items += [Plot(f"group-forest-{number}", caption, partial(forest, fit, exposure)), *listed]
    return [Section(f"Effect of {called(fit, exposure)} in each group", items)]

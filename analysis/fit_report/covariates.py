"""The section of a fit's report on its covariates."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.fit_report import tables
from analysis.fit_report.axes import BAND, curve, date_axis
from analysis.fit_report.estimates import TableFit, measure, natural
from analysis.fit_report.wording import axis_label, called
from analysis.measures.steps import step_days
from analysis.render import style
from analysis.render.document import Plot, Section
from analysis.render.formats import TextTable

_MOST_LEVELS, _PANELS_IN_A_FIGURE = 60, 9
_QUARTERS = {0: "Jan", 90: "Apr", 181: "Jul", 273: "Oct"}

Panel = tuple[str, str | None]
"""A covariate; and if it is by a factor, the one estimator whose curves the panel shows."""


def _covariate_of(fit: TableFit, term: str) -> str:
    return str(fit.record["covariates"].get(term, {}).get("of", term))


def _on_its_axis(fit: TableFit, ax: Axes, covariate: str, rows: Any) -> Any:
    """Label the axis, and give the `rows` their places on it. Time is shown as dates."""
    spec: Mapping[str, Any] = fit.record["model"]["covariate"].get(covariate, {})
    first, days = fit.record.get("first_date"), step_days(fit.record.get("step"))
    if spec.get("kind") == "season":
        ax.set_xticks(list(_QUARTERS), list(_QUARTERS.values()))
    elif spec.get("calendar") != "time":
        ax.set_xlabel(spec.get("calendar", "").replace("-", " ") or axis_label(fit, covariate))
    elif first and days:
        date_axis(ax, 5)
        return rows.assign(value=np.datetime64(first, "D").astype(np.int64) + days * rows.value)
    else:
        ax.set_xlabel("Steps from the first date")
    return rows


def _figure(fit: TableFit, panels: Sequence[Panel]) -> Figure:
    titles = [called(fit, name) + (f", {only}" if only else "") for name, only in panels]
    figure, axes = style.small_multiples(titles, measure(fit))
    figure.suptitle("Against each covariate's median, or a season's 1 January", fontsize=9.5)
    effects, keys = fit.shown[fit.shown.target == "covariate"], {}
    covariates = effects.term.map(partial(_covariate_of, fit))
    for ax, (covariate, only) in zip(axes, panels, strict=True):
        ax.axhline(natural(fit, 0.0), **style.GUIDE)
        rows = _on_its_axis(fit, ax, covariate, effects[covariates == covariate])
        if only:
            levels = rows[rows.estimator == only].groupby("term", sort=False)
            for (_, level), shade in zip(levels, np.linspace(0, 0.9, len(levels)), strict=True):
                look = {"color": colormaps["viridis"](shade), "linewidth": 1.0}
                curve(fit, ax, level, look, 0.12 if len(levels) <= 3 else 0.0)
            continue
        for name, estimates in rows.groupby("estimator", sort=False):
            keys[name] = style.line(fit.estimators.index(name))
            curve(fit, ax, estimates, keys[name], 0.1)
    style.legend(figure, [*keys.items(), BAND])
    return figure


def _plots(fit: TableFit, rows: Any) -> list[Plot]:
    panels: dict[Panel, None] = {}
    for row in rows.drop_duplicates(["term", "estimator"]).itertuples():
        covariate = _covariate_of(fit, row.term)
        panels[covariate, None if covariate == row.term else row.estimator] = None
    caption = (
        "Each covariate's effect against its median, or a season's against 1 January, with "
        "pointwise 95% intervals."
    )
    if any(only for _, only in panels):
        caption += (
            " One that is by a factor has a curve for each level, from dark for the first to light "
            "for the last; covariates.csv names them, and has their limits."
        )
    pages = [
        list(panels)[k:][:_PANELS_IN_A_FIGURE] for k in range(0, len(panels), _PANELS_IN_A_FIGURE)
    ]
    return [
        Plot(f"covariates-{number}", caption, partial(_figure, fit, page))
        for number, page in enumerate(pages, start=1)
    ]


def _levels_table(fit: TableFit, levels: Any) -> TextTable:
    names, cells = list(levels.estimator.unique()), dict[tuple[str, str], dict[str, str]]()
    for row in levels[levels.value.between(1, _MOST_LEVELS)].itertuples():
        cells.setdefault((row.term, row.level), {})[row.estimator] = tables.effect(fit, row)
    first = levels[levels.value == 0].drop_duplicates("term")
    caption = f"{measure(fit)} (95%) against " + "; ".join(first.level + " for " + first.term)
    if (levels.value > _MOST_LEVELS).any():
        caption += f". Levels after the first {_MOST_LEVELS} are in covariates.csv"
    body = [(*key, *(effects.get(name, "") for name in names)) for key, effects in cells.items()]
    header = ("covariate", "level", *names)
    return TextTable("levels", "Categorical covariates", f"{caption}.", header, body)


def sections(fit: TableFit) -> list[Section]:
    """One section, or none if no estimator reports a covariate."""
    rows = fit.shown[fit.shown.target == "covariate"]
    items: list[str | TextTable | Plot] = [*_plots(fit, rows[rows.level.isna()])]
    items.append(_levels_table(fit, rows[rows.level.notna()]))
    if silent := [name for name in fit.estimators if name not in set(rows.estimator)]:
        listed = ", ".join(silent)
        items.append(f"These adjust for the covariates without reporting them: {listed}.")
    return [Section("Covariates", items)] if len(rows) else []

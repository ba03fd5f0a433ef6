"""The figures of a factorial study. All the panels of one figure share their axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from analysis.measures.design import METHOD, Design
from analysis.render import style

MOST_METHODS = 12
_MOST_COLUMNS, _MOST_ROWS, _MOST_SQUARES = 5, 5, 12
_FEW_LOOPS, MOST_LOOPS = 100, 1500
_LABELS = {"rmse": "RMSE", "declared": "Power", "bias2": "Squared bias", "se_ratio": "SE ratio"}
_NAMES = {"base_dgp": "DGP", METHOD: "estimator"}


def label(metric: str) -> str:
    return _LABELS.get(metric, metric.replace("_", " ").capitalize())


def called(term: str) -> str:
    return " by ".join(_NAMES.get(name, name) for name in term.split(" by "))


def shown(level: Any) -> str:
    return style.short(level, 18) if isinstance(level, str) else f"{level:.6g}"


def _is_rate(metric: str) -> bool:
    return "declared" in metric or "coverage" in metric


def _spread(levels: list[Any], most: int) -> list[Any]:
    places = np.linspace(0, len(levels) - 1, min(len(levels), most)).round().astype(int)
    return [levels[place] for place in places]


class Slice(NamedTuple):
    """The levels that a figure lays out, and those at which it holds the other factors."""

    laid_out: dict[str, list[Any]]
    held: dict[str, Any]

    @classmethod
    def of(cls, design: Design, apart: Sequence[str], limits: Sequence[int]) -> "Slice":
        """The factors with most levels are laid out, to `limits`. Others are at their middles."""
        names = sorted(
            (k for k in design.levels if k not in apart), key=lambda k: -len(design.levels[k])
        )
        laid_out = {
            k: _spread(design.levels[k], most) for k, most in zip(names, limits, strict=False)
        }
        held, cells = {}, design.filled
        for name in names[len(limits) :]:
            present = [level for level in design.levels[name] if (cells[name] == level).any()]
            held[name] = present[len(present) // 2]
            cells = cells[cells[name] == held[name]]
        return cls(laid_out, held)

    def rows(self, frame: pd.DataFrame, **levels: Any) -> pd.DataFrame:
        for name, level in (self.held | levels).items():
            frame = frame[frame[name] == level]
        return frame

    def caption(self, design: Design) -> str:
        held = ", ".join(f"{called(name)} = {shown(level)}" for name, level in self.held.items())
        some = [called(k) for k, x in self.laid_out.items() if len(x) < len(design.levels[k])]
        at = f" It is at {held}." if held else ""
        return at + (f" Some levels of {', '.join(some)} are left out." if some else "")


def lines_slice(design: Design, factor: str) -> Slice:
    return Slice.of(design, [factor], (_MOST_COLUMNS, _MOST_ROWS))


def _factor_axis(ax: Axes, levels: list[Any], always_log: bool) -> None:
    """Levels that grow by multiples get a logarithmic scale, which is linear from any 0."""
    positive = [level for level in levels if level > 0]
    if levels[0] > 0 and (always_log or levels[-1] >= 8 * levels[0]):
        ax.set_xscale("log")
    elif levels[0] == 0 and len(positive) > 2 and np.median(positive) < 0.3 * positive[-1]:
        ax.set_xscale("symlog", linthresh=positive[0], linscale=0.4)
    ax.xaxis.set_minor_locator(NullLocator())
    places = ax.xaxis.get_transform().transform(np.array(levels, float))
    kept = [0]
    for k, place in enumerate(places):
        kept += [k] if place - places[kept[-1]] >= 0.17 * np.ptp(places) else []
    ax.set_xticks([levels[k] for k in kept], [shown(levels[k]) for k in kept])


def _measure_axis(ax: Axes, metric: str, values: pd.Series, is_log: bool) -> None:
    if is_log and values.min() > 0:
        style.log_axis(ax, "y")
    elif "declared" in metric:
        ax.set_ylim(-0.03, 1.03)
    elif not _is_rate(metric) and values.min() >= 0:
        ax.set_ylim(bottom=0)


def _guides(ax: Axes, metric: str) -> None:
    for height in (0.05, 0.8) if "declared" in metric else (0.95,) if _is_rate(metric) else ():
        ax.axhline(height, **style.GUIDE)


def _keys(design: Design, frame: pd.DataFrame) -> list[tuple[str, dict[str, Any]]]:
    present = set(frame[METHOD])
    methods = enumerate(design.methods[:MOST_METHODS])
    return [(name, style.point(k) | style.line(k)) for k, name in methods if name in present]


def against_factor(design: Design, metric: str, factor: str, convergence: bool = False) -> Figure:
    """A line for each estimator. For `convergence` both axes are logarithmic."""
    frame, part = design.measured(metric), lines_slice(design, factor)
    levels = design.levels[factor]
    facets: list[Any] = [[(name, x) for x in values] for name, values in part.laid_out.items()]
    columns, rows = [*facets, [None], [None]][:2]
    titles = [f"{called(at[0])} = {shown(at[1])}" if at else "" for at in columns]
    height = 3.2 if len(rows) == len(columns) == 1 else 1.9
    figure, axes = style.panel_grid(len(rows), titles, height, sharex=True, sharey=True)
    keys = _keys(design, drawn := part.rows(frame))
    for (r, c), ax in np.ndenumerate(axes):
        cells = part.rows(frame, **dict(filter(None, (columns[c], rows[r]))))
        _guides(ax, metric)
        for name, look in keys:
            line = cells[cells[METHOD] == name].sort_values(factor)
            x, margin = line[factor].astype(float), 1.96 * line.mcse
            band = (
                np.clip(line.value + k * margin, *((0, 1) if _is_rate(metric) else (None, np.inf)))
                for k in (-1, 1)
            )
            ax.fill_between(x, *band, color=look["color"], alpha=0.18, linewidth=0)
            ax.plot(x, line.value, **look, markersize=3.5)
        if convergence and len(cells):
            ends = np.array([levels[0], levels[-1]], float)
            first = cells.sort_values(factor).iloc[0]
            start = cells.value[cells[factor] == first[factor]].min()
            ax.plot(ends, 0.85 * start * (ends / first[factor]) ** -0.5, **style.GUIDE)
        _factor_axis(ax, levels, convergence)
        if c == len(columns) - 1 and (at := rows[r]):
            text = f"{called(at[0])} = {shown(at[1])}"
            ax.annotate(text, (1.03, 0.5), xycoords="axes fraction", rotation=-90, va="center")
    is_wide = metric == "rmse" and drawn.value.max() > 12 * drawn.value.min()
    _measure_axis(axes[0, 0], metric, drawn.value, convergence or is_wide)
    for ax in axes[-1]:
        ax.set_xlabel(style.short(factor))
    for ax in axes[:, 0]:
        ax.set_ylabel(label(metric))
    style.legend(figure, keys + [("slope -1/2", style.GUIDE)] * convergence)
    return figure


def loops(design: Design) -> pd.DataFrame:
    """Each combination of levels that was run, with the first column's changing slowest.

    Where there are many, the factors that explain most come first, so that the steps stay small.
    """
    names = list(design.levels)
    if len(design.filled.drop_duplicates(names)) > _FEW_LOOPS:
        shares = [design.explained(metric) for metric in ("rmse", "coverage", "declared")]
        names.sort(key=lambda name: -sum(x.get(name, 0) for x in shares))
    distinct = design.filled[names].drop_duplicates()
    ordered = distinct.sort_values(names, key=lambda x: x.map(design.levels[x.name].index))
    return ordered.assign(place=np.arange(len(ordered)))


def nested_loop(design: Design, metrics: Sequence[str]) -> Figure:
    """The nested-loop plot of Rücker and Schwarzer (2014), with a panel for each measure."""
    order = loops(design)
    names = list(order.columns[:-1])
    edges, below = np.arange(len(order) + 1), 0.42 * len(names)
    figure = Figure(figsize=(9.5, 0.6 + 2.4 * len(metrics) + below))
    *axes, steps = figure.subplots(
        len(metrics) + 1, sharex=True, height_ratios=[2.4] * len(metrics) + [below]
    )
    keys = _keys(design, design.filled)
    for ax, metric in zip(axes, metrics, strict=True):
        frame = design.measured(metric).merge(order, on=names)
        _guides(ax, metric)
        for name, look in keys:
            values = frame[frame[METHOD] == name].groupby("place").value.mean().reindex(order.place)
            line = {key: look[key] for key in ("color", "linestyle")}
            ax.stairs(
                values, edges, baseline=None, linewidth=1.3 if len(order) < 150 else 0.8, **line
            )
        _measure_axis(
            ax, metric, frame.value, metric == "rmse" and frame.value.max() > 5 * frame.value.min()
        )
        ax.set_ylabel(label(metric))
    for row, name in enumerate(names):
        levels = design.levels[name]
        heights = order[name].map(levels.index).astype(float) / (len(levels) - 1)
        steps.stairs(0.45 * heights - row, edges, baseline=None, color="0.4", linewidth=0.8)
        listed = ", ".join(map(shown, levels[:12])) + ", …" * (len(levels) > 12)
        steps.text(0, 0.55 - row, f"{called(name)}: {listed}", fontsize=8)
    outer = order[names[0]]
    for ax in (*axes, steps) if len(names) > 1 else ():
        for edge in np.flatnonzero(outer != outer.shift())[1:]:
            ax.axvline(edge, color="0.88", linewidth=0.6, zorder=0)
    steps.set(xlim=(0, len(order)), ylim=(0.9 - len(names), 0.95), xticks=[])
    steps.set_axis_off()
    style.legend(figure, [(name, look | {"marker": ""}) for name, look in keys])
    return figure


def maps_slice(design: Design) -> Slice:
    return Slice.of(design, [], (_MOST_SQUARES, _MOST_SQUARES))


def heat_maps(design: Design, metric: str) -> Figure:
    """A map for each estimator, over the two factors that have most levels."""
    part = maps_slice(design)
    frame = part.rows(design.measured(metric))
    (across, columns), (down, rows) = part.laid_out.items()
    methods = [name for name, _ in _keys(design, frame)] or design.methods[:1]
    figure, axes = style.small_multiples(methods, called(down), sharey=True)
    low, high = frame.value.min(), frame.value.max()
    if metric == "coverage":
        scale: Any = {"cmap": "RdBu", "norm": TwoSlopeNorm(0.95, np.fmin(low, 0.85), 1.05)}
    else:
        is_log = metric == "rmse" and 0 < low < high
        scale = {"cmap": "viridis", "norm": LogNorm(low, high) if is_log else Normalize(low, high)}
    for ax, name in zip(axes, methods, strict=True):
        table = frame[frame[METHOD] == name].groupby([down, across]).value.mean().unstack()
        values = table.reindex(index=rows, columns=columns).to_numpy(np.float64)
        image = ax.imshow(values, origin="lower", aspect="auto", **scale)
        for (r, c), value in np.ndenumerate(values):
            if np.isfinite(value):
                is_dark = np.dot(image.to_rgba(np.array(value))[:3], [0.3, 0.6, 0.1]) < 0.5
                text = f"{value:.2f}" if _is_rate(metric) else f"{value:#.2g}"
                size = min(8, 34 / len(columns))
                ax.text(
                    c, r, text, ha="center", va="center", size=size, color="w" if is_dark else "k"
                )
        ax.set_xticks(
            range(len(columns)), list(map(shown, columns)), rotation=45 * (len(columns) > 5)
        )
        ax.set_yticks(range(len(rows)), list(map(shown, rows)))
        ax.set_xlabel(style.short(called(across)))
    figure.suptitle(label(metric), fontsize=10)
    return figure

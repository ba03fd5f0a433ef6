"""One look for all figures: Okabe and Ito's colours, with markers and dashes that repeat them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#555555")
_MARKERS = "osD^vPX<>p*h"
_DASHES = ("-", "--", ":", "-.")
DIVERGING = "RdBu_r"
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}

_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 5,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 140,
    "pdf.fonttype": 42,
    # Names are text, dollar signs and all.
    "text.parse_math": False,
    "text.usetex": False,
}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS):
        yield


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line(index: int) -> dict[str, Any]:
    return {"color": colour(index), "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)]}


def point(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "linestyle": ""}


def short(name: str, most: int = 26) -> str:
    """Shorten a name to `most` characters, for a figure.

    A variant loses the keys of its settings first, and then the middle of its name.
    """
    if len(name) > most:
        name = re.sub(r"(?<=[\[;])\w+=", "", name)
    return name if len(name) <= most else f"{name[: most // 3]}…{name[-(most - most // 3 - 1) :]}"


def panel_grid(rows: int, titles: Sequence[str], height: float, **share: Any) -> tuple[Figure, Any]:
    """Axes (rows, columns), with a title above each column."""
    figure = Figure(figsize=(max(7.0, 1.6 + 2.2 * len(titles)), 0.9 + rows * height))
    axes = figure.subplots(rows, len(titles), squeeze=False, **share)
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(short(title))
    for ax in axes.flat:
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    # As in ggplot's facets, a shared axis has its ticks on the outer panels only.
    for ax in axes[:-1].flat if share.get("sharex") else ():
        ax.tick_params(which="both", bottom=False)
    for ax in axes[:, 1:].flat if share.get("sharey") in (True, "row") else ():
        ax.tick_params(which="both", left=False)
    return figure, axes


def small_multiples(
    titles: Sequence[str], label: str, across: int = 3, tall: bool = False, **share: Any
) -> tuple[Figure, list[Axes]]:
    """A panel for each title, in rows of up to `across`, with `label` down the side.

    If `tall`, one or two panels get more height, as suits a figure that stands alone.
    """
    columns = 2 if len(titles) == 4 else min(len(titles), across)
    rows = -(-len(titles) // columns)
    height = {1: 3.5, 2: 2.7}.get(len(titles), 2.3) if tall else 2.3
    figure = Figure(figsize=(max(7.0, 1.0 + 8.1 * columns / across), 0.7 + height * rows))
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw={"hspace": 0.08}, **share)
    axes = list(grid.flat)
    for ax in axes[len(titles) :]:
        ax.remove()
    for index, (ax, title) in enumerate(zip(axes, titles, strict=False)):
        ax.set_title(short(title))
        ax.xaxis.set_major_locator(MaxNLocator(9 if columns == 1 else 5, steps=[1, 2, 5, 10]))
        ax.tick_params(labelbottom=True)
        ax.set_ylabel("" if index % columns else label)
    return figure, axes[: len(titles)]


def legend(figure: Figure, entries: Sequence[tuple[str, dict[str, Any]]]) -> None:
    """Add a legend below the panels, in as many columns as fit; the figure grows for it."""
    names = [short(name) for name, _ in entries]
    width, height = figure.get_size_inches()
    columns = max(1, min(len(names), int(width / (0.75 + 0.085 * max(map(len, names))))))
    figure.set_size_inches(width, height + 0.2 * np.ceil(len(names) / columns))
    handles = [Line2D([], [], **look) for _, look in entries]
    box = figure.legend(handles, [" "] * len(names), loc="outside lower center", ncols=columns)
    # matplotlib would drop a label that begins with an underscore.
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(name)


def log_axis(ax: Axes, which: str) -> None:
    """Make an axis logarithmic, with plain numbers, since mathematical text is turned off."""
    (ax.set_xscale if which == "x" else ax.set_yscale)("log")
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    # With fewer than two of its ticks in view, matplotlib crowds the axis with linear ones.
    if (short_by := 12 * low / high) > 1:
        axis.set_view_interval(low / np.sqrt(short_by), high * np.sqrt(short_by))
    axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 3), numticks=6))
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(NullFormatter())


def heat_map(ax: Axes, grid: np.ndarray, lags: np.ndarray, values: np.ndarray, **look: Any) -> Any:
    """Draw `values` (grid, lags) as colours."""
    edges = np.r_[lags - 0.5, lags[-1] + 0.5]
    columns = np.r_[grid[0], (grid[1:] + grid[:-1]) / 2, grid[-1]]
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    return ax.pcolorfast(columns, edges, values.T, **look)


def colour_bar(figure: Figure, mesh: Any, above: Axes) -> None:
    """Add a colour bar under a panel, with the three ticks that fit there."""
    low, high = mesh.get_clim()
    unit = 10 ** np.floor(np.log10(high))
    last = high // unit * unit
    ticks = np.linspace(-last if low < 0 else 0, last, 3)
    figure.colorbar(
        mesh, ax=above, location="bottom", shrink=0.8, aspect=14, ticks=ticks, format="%g"
    )


def signed_scale(values: Sequence[np.ndarray]) -> dict[str, Any]:
    """A diverging scale that is white at zero."""
    limit = max((float(np.abs(np.nan_to_num(v)).max()) for v in values), default=0.0) or 1.0
    return {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}

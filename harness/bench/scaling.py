"""How a fit's time grows with the number of exposures, of rows and of lags."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from analysis.render import style
from analysis.render.document import Plot, Section
from dgps.settings import InputError, unknown
from harness.bench.timing import (
    STANDARD_DAYS,
    Bench,
    as_table,
    installed_engines,
    make_folder,
    publish,
)
from harness.commands.fit import DEFAULT_ESTIMATORS

_LABELS = {
    "exposures": "Exposures",
    "n": "Rows",
    "max_lag": "Last lag",
    "days": "Days, with a trend",
}


def _figure(frame: pd.DataFrame, axis: str) -> Figure:
    figure, axes = style.panel_grid(1, ["Seconds for a fit", "Relative to the smallest"], 2.8)
    names, keys = list(dict.fromkeys(frame.estimator)), []
    for (name, engine), times in frame.groupby(["estimator", "engine"], sort=False):
        look = style.point(names.index(name)) | {"linestyle": "-" if engine == "native" else "--"}
        keys.append((f"{name} ({engine})", look))
        for ax, unit in zip(axes[0], (1.0, times["median"].iloc[0]), strict=True):
            middle, low, high = times[["median", "min", "max"]].to_numpy().T / unit
            ax.errorbar(times["size"], middle, [middle - low, high - middle], **look)
    for ax in axes[0]:
        style.log_axis(ax, "y")
        ax.set(xlabel=_LABELS[axis], xticks=sorted(set(frame["size"])))
    style.legend(figure, keys)
    return figure


def bench_scaling(
    out: str | Path,
    *,
    estimators: Sequence[str] | None = None,
    engine: str | None = None,
    repeats: int = 3,
    quick: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Time fits against the number of exposures, of rows and of lags.

    Parameters
    ----------
    out : str or Path
        The folder for its CSV files and its report.
    estimators : sequence of str, optional
        Built-ins; by default those of `fit`.
    engine : {"auto", "r", "native"}, optional
        By default each one that is installed.
    repeats : int, default 3
        Timings of each size.
    quick : bool, default False
        Use toy sizes, which show only that it runs.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    DataFrame
        A row for each `axis`, `estimator`, `engine` and `size`, with its seconds, and its time
        `relative` to the smallest size.

    Examples
    --------
    >>> import harness
    >>> small = {"estimators": ["dlnm"], "engine": "native", "repeats": 1, "quick": True}
    >>> times = harness.bench_scaling("scaling", **small, quiet=True)
    >>> times.query("axis == 'exposures'")["size"].tolist()
    [1, 2, 3, 4]
    """
    bench = Bench(repeats=repeats, quick=quick, quiet=quiet)
    if engine not in (None, "auto", "native", "r"):
        raise InputError(unknown("engine", engine, ("auto", "native", "r")))
    pairs = [
        (name, installed)
        for name in estimators or DEFAULT_ESTIMATORS
        for installed in installed_engines(name)
        if engine in (None, "auto", installed)
    ]
    if not pairs:
        raise InputError(
            f"none of those estimators runs on engine {engine!r} here; see lagbench doctor."
        )
    folder = make_folder(out, "scaling")
    axes = {
        "exposures": (1, 2, 3, 4),
        "n": (bench.rows(), bench.rows(50_000)),
        "max_lag": (14, 30, 60),
    }
    smallest, rows = {axis: sizes[0] for axis, sizes in axes.items()}, []
    for name, installed in pairs:
        time_fit = partial(bench.time, name, installed, ["joint"])
        base = time_fit(**smallest)
        for axis, sizes in axes.items():
            for size in sizes:
                data = smallest | {axis: size}
                timing = base if data == smallest else time_fit(**data)
                key = {"axis": axis, "estimator": name, "engine": installed, "size": size}
                rows.append(key | timing.columns() | {"relative": timing.median / base.median})
        # R would take hours over a trend of a thousand columns.
        days = () if installed == "r" else [bench.rows(k * STANDARD_DAYS) for k in (1, 10)]
        timings = [bench.time(name, installed, ["mortality"], n=size) for size in days]
        for size, timing in zip(days, timings, strict=True):
            key = {"axis": "days", "estimator": name, "engine": installed, "size": size}
            rows.append(key | timing.columns() | {"relative": timing.median / timings[0].median})
    frame, sections = pd.DataFrame(rows), []
    for axis, label in _LABELS.items():
        if (times := frame[frame.axis == axis].drop(columns="axis")).empty:
            continue
        caption = (
            "Construction, fitting, intervals and effects, without data generation or start-up."
        )
        plot = Plot(axis, "Median and range of the repeats.", partial(_figure, times, axis))
        table = as_table(axis, f"Seconds on one core, by {label.lower()}", caption, times)
        sections.append(Section(label, [plot, table]))
    publish(bench, folder, "scaling", {"scaling": frame}, sections)
    return frame

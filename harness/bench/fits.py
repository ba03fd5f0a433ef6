"""How fast one fit is: each fast form against the slow one that it replaces."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.render import style
from analysis.render.document import Plot, Section
from harness.bench import conditions, several
from harness.bench.timing import (
    Bench,
    Timing,
    as_table,
    ask,
    installed_engines,
    make_folder,
    publish,
)

_DGPS = ("dgp2", "dgp4", "dgp1", "dgp3")
_PRESETS = ("dlnam-linearised", "dlnam-no-exu", "dlnam-local-bias", "dlnam-shared-bias")
_DIRECT = ("dlnam", "direct torch", 1)
_STANDARD = "The standard design has 5,114 days, lags 0 to 21, the weekday and 7 df of time a year."

Timings = dict[tuple[str, str, int], Timing]


def _measure(bench: Bench, presets: bool) -> Timings:
    timings: Timings = {}
    for name in ("dlnam", *(_PRESETS if presets else ()), "dlnm-qaic", "pdlnm", "tdlnm"):
        for engine in installed_engines(name):
            timings[name, engine, 1] = bench.time(name, engine, _DGPS)
    # R takes minutes over five exposures, so that is timed once.
    once = bench.replace(repeats=1)
    for engine in installed_engines("dlnm-qaic"):
        timings["dlnm-qaic", engine, 5] = once.time("dlnm-qaic", engine, ["joint"])
    steps = ask("direct", settings={}, data={"n": bench.rows()}, repeats=3)
    epochs = bench.settings("dlnam").get("epochs", 2500)
    timings[_DIRECT] = Timing([epochs * step for step in steps["seconds"]], steps["megabytes"])
    return timings


def _ratios(timings: Timings) -> Iterator[tuple[str, float]]:
    dlnam, search = ("dlnam", "native", 1), ("dlnm-qaic", "r", 1)
    quickest = min(timings[_DIRECT].seconds)
    yield "direct torch (quickest step) / DLNAM", quickest / timings[dlnam].median
    pairs = {
        "R search / native search, 1 exposure": (search, ("dlnm-qaic", "native", 1)),
        "R search / native search, 5 exposures": (
            ("dlnm-qaic", "r", 5),
            ("dlnm-qaic", "native", 5),
        ),
        "mgcv / native P-DLNM": (("pdlnm", "r", 1), ("pdlnm", "native", 1)),
        "R search / native T-DLNM": (search, ("tdlnm", "native", 1)),
        "dlmtree / native T-DLNM": (("tdlnm", "r", 1), ("tdlnm", "native", 1)),
        **{f"{name} / DLNAM": ((name, "native", 1), dlnam) for name in _PRESETS},
    }
    for label, (first, second) in pairs.items():
        if first in timings:
            yield label, timings[first].median / timings[second].median


def _figure(frame: pd.DataFrame) -> Figure:
    figure, axes = style.panel_grid(1, [""], 0.25 * len(frame))
    ax = axes[0, 0]
    for y, row in enumerate(frame.to_dict("records")):
        reach = [[row["median"] - row["min"]], [row["max"] - row["median"]]]
        ax.errorbar(row["median"], y, xerr=reach, **style.point(int(row["engine"] != "native")))
    labels = [f"{t.estimator}, {t.engine}, {t.exposures} exp." for t in frame.itertuples()]
    ax.set_yticks(range(len(frame)), labels)
    ax.set(xlabel="Seconds for a fit on one core", ylim=(len(frame) - 0.5, -0.5))
    style.log_axis(ax, "x")
    return figure


def bench_fits(
    out: str | Path,
    *,
    repeats: int = 4,
    presets: bool = True,
    quick: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Time one fit of each estimator on one core, and each fast form against its slow one.

    Parameters
    ----------
    out : str or Path
        The folder for its CSV files and its report.
    repeats : int, default 4
        Timings of each kind.
    presets : bool, default True
        Time DLNAM's variants and extensions too, and the kernels compiled for other processors.
    quick : bool, default False
        Use toy sizes, which show only that it runs.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    DataFrame
        A row for each `comparison`, with its `ratio` of times.

    Examples
    --------
    >>> import harness
    >>> ratios = harness.bench_fits("fits", repeats=1, presets=False, quick=True, quiet=True)
    >>> list(ratios)
    ['comparison', 'ratio']
    """
    bench, folder = Bench(repeats=repeats, quick=quick, quiet=quiet), make_folder(out, "fits")
    timings = _measure(bench, presets)
    keys = ("estimator", "engine", "exposures")
    times = pd.DataFrame(
        dict(zip(keys, key, strict=True)) | t.columns() for key, t in timings.items()
    )
    dlnam = timings["dlnam", "native", 1]
    points = np.median([record["mean_points"] for record in dlnam.diagnostics], axis=0).tolist()
    floor = ask(
        "floor", settings=bench.settings("dlnam"), rows=bench.rows(), lags=15, points=points
    )
    del floor["megabytes"]
    rows = [*_ratios(timings), ("DLNAM / its floor", dlnam.median / floor["floor, s"])]
    others = conditions.measure(bench, presets)
    together = several.measure(bench) if presets else {}
    rows += [*conditions.ratios(others), *several.ratios(together)]
    varied = pd.DataFrame(
        {"estimator": name, "condition": condition} | timing.columns()
        for (name, condition), timing in (others | together).items()
    )
    ratios = pd.DataFrame(rows, columns=["comparison", "ratio"])
    bound = pd.DataFrame(floor.items(), columns=["quantity", "value"])

    caption = (
        "The repeats are on different DGPs. Direct torch is three steps, scaled to a whole fit."
    )
    about_floor = (
        "The time that the training steps' arithmetic would take at this core's peak rates."
    )
    items: list[Any] = [
        as_table("ratios", "Ratios of median times", "", ratios),
        Plot("times", "Median and range of the repeats.", partial(_figure, times)),
        as_table("times", "Seconds for a fit with its intervals, on one core", caption, times),
        as_table("conditions", "Seconds under other conditions", _STANDARD, varied),
        as_table("floor", "DLNAM's floor", about_floor, bound),
    ]
    frames = {"fits": times, "ratios": ratios, "floor": bound, "conditions": varied}
    publish(bench, folder, "fits", frames, [Section("One fit", items)])
    return ratios

"""Fits an hour against the number of workers, and where the rest of their time goes."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.render import style
from analysis.render.document import Plot, Section
from cluster import connection
from dgps import InputError
from harness.bench.ceiling import BUSY, measure_ceiling
from harness.bench.overhead import measure_overhead, measure_summaries, run_whole
from harness.bench.timing import Bench, as_table, make_folder, publish, spread
from harness.runs.projection import projected_seconds
from harness.storage.study_folder import open_results

# QBIC is left out: its recorded time includes a search that it shares with QAIC.
_ESTIMATORS = ("dlnam", "dlnm-qaic", "pdlnm", "tdlnm")
_MAIN_FITS = 800


def _write_study(bench: Bench, scratch: Path) -> Path:
    lines = ['replicates = 1\nengine = "native"\ndgps = ["dgp1", "dgp2", "dgp3", "dgp4"]']
    lines += [f"estimators = {list(_ESTIMATORS)}", f"data.n = {bench.rows()}"]
    for name in _ESTIMATORS:
        lines += [
            f"estimator.{name}.{key} = {value}" for key, value in bench.settings(name).items()
        ]
    (path := scratch / "throughput.toml").write_text("\n".join(lines))
    return path


def _one_run(study: Path, folder: Path, workers: int) -> tuple[dict[str, float], pd.DataFrame]:
    """Run the study once, and return its rate and shares of time, and its fits.

    Each worker gets the same amount of work. The clock starts with the first fit.
    """
    result = run_whole(study, folder, workers, workers)
    fits = open_results(folder).fits.select(["estimator", "seconds", "finished"]).to_pandas()
    ends = (fits.finished - fits.finished.min()).dt.total_seconds()
    span = ends.max() - (ends - fits.seconds).min()
    shares = {
        "fitting": fits.seconds.sum() / (workers * span),
        "writing": result.writing_seconds / span,
    }
    return {"rate": 3600 * len(fits) / span, **shares}, fits


def _figure(frame: pd.DataFrame) -> Figure:
    figure, axes = style.panel_grid(1, ["Fits an hour", "Parallel efficiency"], 2.6)
    left, right = axes[0]
    look = style.point(0) | {"linestyle": "-"}
    rate = frame["median"]
    left.plot(frame.workers, frame.workers * rate.iloc[0] / frame.workers.iloc[0], **style.GUIDE)
    left.errorbar(frame.workers, rate, [rate - frame["min"], frame["max"] - rate], **look)
    right.axhline(1, **style.GUIDE)
    right.plot(frame.workers, frame.efficiency, **look)
    for ax in (left, right):
        ax.set(xlabel="Workers", xticks=frame.workers, ylim=(0, 1.1 * ax.get_ylim()[1]))
    return figure


def bench_throughput(
    out: str | Path,
    *,
    workers: Sequence[int] | None = None,
    address: str | None = None,
    cores: Sequence[int] = (2, 8, 64, 512),
    repeats: int = 3,
    trivial_fits: int = 20_000,
    quick: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Measure fits an hour against the number of workers, and the harness's own cost.

    Parameters
    ----------
    out : str or Path
        The folder for its CSV files and its report.
    workers : sequence of int, optional
        The numbers of workers to try; by default the powers of two, and all the cores.
    address : str, optional
        A Ray cluster to attach to: "auto" or "HOST:PORT".
    cores : sequence of int, default (2, 8, 64, 512)
        The numbers of cores on which to project the main study's time.
    repeats : int, default 3
        Runs for each number of workers.
    trivial_fits : int, default 20000
        The fits with which the harness's own cost is measured.
    quick : bool, default False
        Use toy sizes, which show only that it runs.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    DataFrame
        A row for each number of `workers`: fits an hour, shares of the time, and `efficiency`.

    Examples
    --------
    >>> import harness
    >>> rates = harness.bench_throughput("rates", workers=[1], repeats=1, quick=True, quiet=True)
    >>> rates.workers.tolist()
    [1]
    """
    bench = Bench(repeats=repeats, quick=quick, quiet=quiet)
    if min([*(workers or ()), *cores]) < 1 or not 1 <= trivial_fits <= 100_000:
        raise InputError(
            "--workers and --cores must be at least 1, and --trivial-fits 1 to 100,000."
        )
    ray_session = connection.attached(address) if address else connection.local()
    with ray_session, tempfile.TemporaryDirectory() as name:
        import ray

        scratch, cpus = Path(name), int(ray.cluster_resources().get("CPU", 0))
        counts = sorted(set(workers or [*(2**k for k in range(cpus.bit_length())), cpus]))
        if not 1 <= counts[-1] <= cpus:
            raise InputError(f"{counts[-1]} workers were asked for, and Ray has {cpus} CPUs.")
        folder, study = make_folder(out, "throughput"), _write_study(bench, scratch)
        _one_run(study, scratch / "warm-up", counts[-1])
        rows = []
        for count in counts:
            runs = [_one_run(study, scratch / f"{count}-{k}", count) for k in range(repeats)]
            measured = pd.DataFrame(rates for rates, _ in runs)
            shares = {key: float(np.median(measured[key])) for key in ("fitting", "writing")}
            shares["scheduling_and_idle"] = 1 - shares["fitting"]
            rows.append({"workers": count, **spread(measured.rate.tolist()), **shares})
        costs = measure_overhead(scratch, trivial_fits // (20 if quick else 1) or 1)
        costs |= measure_summaries(scratch, (2, 20) if quick else (200, 2000))
        overhead = pd.DataFrame([costs])
        times = pd.concat(fits for _, fits in runs).groupby("estimator").seconds.mean()
        fits_per_dataset = {name: 2 if name == "dlnm-qaic" else 1 for name in times.index}
        ceiling = measure_ceiling(scratch, times.to_dict(), fits_per_dataset, quick)

    frame = pd.DataFrame(rows)
    frame["efficiency"] = frame["median"] / frame.workers / (frame["median"][0] / frame.workers[0])
    minutes = [projected_seconds([(_MAIN_FITS, t) for t in times], count) / 60 for count in cores]
    projection = pd.DataFrame({"cores": cores, "projected_minutes": minutes})
    about = (
        "Fitting, and scheduling and idle, are shares of the workers' time. Writing is the share "
        "of the driver's time, and overlaps the fits."
    )
    listed = overhead.melt(var_name="quantity").replace("_", " ", regex=True)
    items: list[Any] = [
        Plot("throughput", "Median and range of the repeats.", partial(_figure, frame)),
        as_table("throughput", "Fits an hour", about, frame),
        as_table(
            "overhead",
            "The harness's own cost",
            "Trivial fits have 50 rows, 3 lags and 11 grid points; the summaries' are full-size.",
            listed,
        ),
        as_table(
            "projection",
            "Projection for the main study",
            "From these fit times; not a measurement.",
            projection,
        ),
        as_table(
            "ceiling",
            "What one driver can take",
            f"The cores that it keeps {BUSY:.0%} busy on the main study are a projection.",
            ceiling,
        ),
    ]
    frames = {
        "throughput": frame,
        "overhead": overhead,
        "projection": projection,
        "ceiling": ceiling,
    }
    publish(bench, folder, "throughput", frames, [Section("Throughput", items)])
    return frame

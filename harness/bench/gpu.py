"""DLNAM's GPU form against its CPU forms: whether they agree, and which is quicker."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from analysis.render.document import Section
from dgps import Dataset, InputError, get_dgp
from estimators import Estimate, get_estimator
from harness.bench.timing import Bench, as_table, ask, make_folder, publish
from harness.console.progress import say

_CASES: list[tuple[str, str, dict[str, int], int]] = [
    ("dlnam", "dgp2", {}, 8),
    ("dlnam", "mortality", {}, 8),
    ("dlnam-multitask", "multi-outcome", {}, 1),
    ("dlnam-hierarchical", "multi-city", {"groups": 4}, 1),
]
"""Each estimator, its DGP with its settings, and the fits in its batch."""
_FIRST_STEPS, _FIRST_TOLERANCE, _LAST_TOLERANCE = 20, 0.05, 1.0
"""The tolerances are in standard errors. Training carries rounding along, so the last is wide."""


def _curves(name: str, data: list[Dataset], device: str, **settings: Any) -> list[Estimate]:
    with warnings.catch_warnings(action="ignore"):
        fits = get_estimator(name, **settings).fit_batch(data, range(len(data)), device)
    exposure, outcome = next(iter(data[0].exposures)), next(iter(data[0].outcomes or ()), None)
    grid = np.percentile(data[0].exposures[exposure].series, [50, 1, 10, 25, 75, 90, 99])
    models: list[Any] = [fit.of_outcome(outcome) if outcome else fit for fit in fits]
    return [model.effects(exposure, grid[1:], grid[0]).cumulative for model in models]


def _distance(first: list[Estimate], second: list[Estimate]) -> float:
    """The root mean square difference of the curves, in the second's standard errors."""
    gaps = [(a.value - b.value) / b.se for a, b in zip(first, second, strict=True)]  # type: ignore[operator]
    return float(np.sqrt(np.mean(np.square(gaps))))


def compare_devices(request: dict[str, Any]) -> dict[str, Any]:
    """One case, in the process of `bench.child`."""
    from harness.workers.devices import gpu_problem

    name, device = request["estimator"], request["device"]
    if problem := gpu_problem(device):
        return {"problem": problem}
    dgp = get_dgp(request["dgp"], **request["data"])
    data = [dgp.simulate(np.random.default_rng(seed)) for seed in range(request["fits"])]
    short = {"epochs": request["settings"].get("epochs", _FIRST_STEPS), "form": "portable"}
    # "cpu:0" takes the GPU's own steps, which the tests hold to the definition.
    first = _distance(*(_curves(name, data[:2], where, **short) for where in (device, "cpu:0")))
    get_estimator(name).warm_up()
    curves, seconds = [], []
    for where in (device, "cpu"):
        start = time.perf_counter()
        curves.append(_curves(name, data, where, **request["settings"]))
        seconds.append((time.perf_counter() - start) / len(data))
    last = _distance(*curves)
    return {
        "agrees": "yes" if first < _FIRST_TOLERANCE and last < _LAST_TOLERANCE else "no",
        "first_steps": first,
        "whole_fit": last,
        "gpu_seconds": seconds[0],
        "core_seconds": seconds[1],
    }


def bench_gpu(
    out: str | Path, *, device: str = "cuda", quick: bool = False, quiet: bool = False
) -> pd.DataFrame:
    """Check DLNAM's fits on a GPU against those on a core, and time both.

    Parameters
    ----------
    out : str or Path
        The folder for its CSV file and its report.
    device : str, default "cuda"
        torch's name for the GPU, such as "cuda:1".
    quick : bool, default False
        Use one toy case, which shows only that it runs.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    DataFrame
        A row for each `estimator` and `dgp`: whether the GPU `agrees`, the curves' distances in
        standard errors after the `first_steps` and the `whole_fit`, and the seconds for a fit.

    Raises
    ------
    InputError
        If torch cannot compute on the device.

    Examples
    --------
    >>> import harness
    >>> harness.bench_gpu("gpu", device="cpu:0", quick=True, quiet=True).agrees.tolist()
    ['yes']
    """
    bench, rows = Bench(repeats=1, quick=quick, quiet=quiet), []
    for name, dgp, sizes, fits in _CASES[1:2] if quick else _CASES:
        data, settings = sizes | {"n": bench.rows()}, bench.settings(name)
        case = {"estimator": name, "dgp": dgp}
        answer = ask("gpu", None, **case, data=data, fits=fits, settings=settings, device=device)
        if problem := answer.get("problem"):
            raise InputError(f"torch cannot compute on {device!r}: {problem}.")
        folder = make_folder(out, "gpu")
        del answer["megabytes"]
        rows.append(case | answer)
        if not quiet:
            say(f"{name} on {dgp}: {answer['gpu_seconds']:.3g} s for a fit")
    frame = pd.DataFrame(rows)
    caption = (
        f"Distances are root mean squares, in standard errors. They should be under "
        f"{_FIRST_TOLERANCE} after {_FIRST_STEPS} steps, and under {_LAST_TOLERANCE:g} at the end."
    )
    table = as_table("gpu", f"{device} against one core", caption, frame)
    publish(bench, folder, "gpu", {"gpu": frame}, [Section("The GPU form", [table])])
    return frame

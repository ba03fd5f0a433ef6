"""DLNAM on a GPU against all the cores beside it: whether they agree, and which is quicker."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analysis.render.document import Section
from cluster.limits import available_cores
from dgps.settings import InputError, unknown
from harness.bench.timing import Bench, as_table, ask, make_folder, publish
from harness.console.progress import say
from harness.spec.model import listed


class _Case(NamedTuple):
    """With its DGPs' settings as `data`. `forms` are those that can train it."""

    estimator: str
    dgps: list[str]
    data: dict[str, Any]
    forms: tuple[str, ...] = ("portable", "replayed", "fused")
    settings: dict[str, Any] | None = None
    is_batched: bool = False


CASES = {
    "main": _Case(
        "dlnam",
        ["dgp1", "dgp2", "dgp3", "dgp4"],
        {},
        ("direct", "portable", "replayed", "fused"),
        is_batched=True,
    ),
    "trend": _Case("dlnam", ["mortality"], {}, is_batched=True),
    "outcomes": _Case("dlnam-multitask", ["multi-outcome"], {}),
    "malaria": _Case(
        "dlnam",
        ["malaria"],
        {"adjustment": "all"},
        ("portable",),
        {"epochs": 50, "batch_fraction": 0.01, "laplace": "target"},
    ),
    "cities": _Case("dlnam-hierarchical", ["multi-city"], {"groups": 100}),
}
_QUICK = _Case("dlnam", ["mortality"], {"n": 250}, ("replayed",), {"epochs": 5, "width": 32}, True)
_FIRST_TOLERANCE, _LAST_TOLERANCE = 0.05, 1.0
"""In standard errors. Training carries rounding along, so the last is wide."""


def _on_card(task: str, request: dict[str, Any]) -> dict[str, Any]:
    """A form that fails is reported, so that the others are still timed."""
    try:
        answer: dict[str, Any] = ask(task, None, **request)
    except ChildProcessError as error:
        return {"error": str(error)}
    if problem := answer.get("problem"):
        raise InputError(f"torch cannot compute on {request['device']!r}: {problem}.")
    return {key: value for key, value in answer.items() if key != "megabytes"}


def _forms(case: _Case, request: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for form in case.forms:
        batch = 1 if form == "direct" else request["batch"]
        row: dict[str, Any] = {"form": form, "batch": batch}
        row |= _on_card("form", request | row)
        yield row | {"agrees": "yes" if row.get("first_steps", np.inf) < _FIRST_TOLERANCE else "no"}


def _on_cores(request: dict[str, Any]) -> dict[str, Any]:
    """The tuned form, on every core at once."""
    request = request | {"engine": "native", "repeats": len(request["dgps"])}
    with ThreadPoolExecutor(cores := available_cores()) as pool:
        answers = pool.map(lambda _: ask("fits", None, **request), range(cores))
        rate = sum(1 / np.mean(answer["seconds"]) for answer in answers)
    return {"device": f"{cores} cores", "form": "tuned", "fits_per_second": rate, "agrees": "yes"}


def _whole_fits(request: dict[str, Any], forms: list[dict[str, Any]]) -> dict[str, Any]:
    """In the quickest form that agrees. It `agrees` only if every form does."""
    row = {"device": request["device"], "agrees": "no"}
    if not (sound := [form for form in forms if form["agrees"] == "yes"]):
        return row
    best = min(sound, key=lambda form: form["step_seconds"])
    row |= {key: best[key] for key in ("form", "batch", "compile_seconds")}
    row |= _on_card("batches", request | row)
    agrees = len(sound) == len(forms) and row.get("whole_fit", np.inf) < _LAST_TOLERANCE
    return row | {"agrees": "yes" if agrees else "no"}


def bench_gpu(
    out: str | Path,
    *,
    device: str = "cuda",
    cases: str | Sequence[str] | None = None,
    batch: int = 64,
    quick: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Check each form of DLNAM on a GPU, and time the quickest against all the cores.

    It needs no Ray. `forms.csv` has each form's time for one step of one fit.

    Parameters
    ----------
    out : str or Path
        The folder for its CSV files and its report, which are written after each case.
    device : str, default "cuda"
        torch's name for the GPU, such as "cuda:1".
    cases : str or sequence of str, optional
        Of "main", "trend", "outcomes", "malaria" and "cities"; by default all.
    batch : int, default 64
        The replicates that are trained at once, in the first two cases.
    quick : bool, default False
        Use one toy case, which shows only that it runs.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    DataFrame
        For each `case`, a row for the GPU and one for the cores, as its `device`. It has their
        `fits_per_second`, and whether the GPU `agrees` with the CPU.

    Raises
    ------
    InputError
        If torch cannot compute on the device.

    Examples
    --------
    >>> import harness
    >>> harness.bench_gpu("gpu", device="cpu:0", batch=2, quick=True, quiet=True).agrees.tolist()
    ['yes', 'yes']
    """
    bench, rows, steps = Bench(repeats=1, quick=quick, quiet=quiet), [], []
    for name in set(names := listed(cases) or list(CASES)) - CASES.keys():
        raise InputError(unknown("case", name, CASES))
    if batch < 1:
        raise InputError(f"--batch must be at least 1; got {batch}.")
    for name, case in ({"toy": _QUICK} if quick else {k: CASES[k] for k in names}).items():
        request: dict[str, Any] = {
            "estimator": case.estimator,
            "dgps": case.dgps,
            "data": case.data,
        }
        request |= {"settings": case.settings or {}, "device": device}
        request |= {"batch": batch if case.is_batched else 1}
        forms = list(_forms(case, request))
        steps += [{"case": name} | form for form in forms]
        rows += [{"case": name} | row for row in (_whole_fits(request, forms), _on_cores(request))]
        frames = {"gpu": pd.DataFrame(rows), "forms": pd.DataFrame(steps)}
        _publish(bench, make_folder(out, "gpu"), frames)
        if not quiet:
            say(f"The case {name!r} is done.")
    return frames["gpu"]


def _publish(bench: Bench, folder: Path, frames: dict[str, pd.DataFrame]) -> None:
    rates = (
        "From drawing the data to the errors. A GPU's fits are scored on one core, which takes the "
        f"scoring share of their time. A whole fit's curve should be within {_LAST_TOLERANCE:g} "
        "standard error of a core's."
    )
    steps = (
        "The seconds are for one step of one fit. After the first steps, a curve should be within "
        f"{_FIRST_TOLERANCE} standard errors of the CPU's."
    )
    tables = [
        as_table("gpu", "Fits a second", rates, frames["gpu"]),
        as_table("forms", "The forms on the GPU", steps, frames["forms"]),
    ]
    publish(bench, folder, "gpu", frames, [Section("DLNAM on a GPU", tables)])

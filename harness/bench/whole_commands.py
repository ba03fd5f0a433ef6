"""What a user waits for: whole commands, from the start of the process to its end."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.render.document import Section
from dgps import InputError, get_dgp
from harness.bench.timing import (
    STANDARD_DAYS,
    Bench,
    as_table,
    make_folder,
    publish,
    run_child,
    spread,
)
from harness.console.progress import say

_OURS = (sys.executable, "-P", "-c", "from harness.cli import main; main()")
_TREND_DF_A_DAY = 8 / 365.25
_MODEL = """
outcome = "y"
exposure.x = {{ lags = "0:21", reference = 20 }}
covariate.time = {{ kind = "trend", calendar = "time", df = {df} }}
covariate.weekday = {{ kind = "categorical", calendar = "weekday" }}
"""
_FIT = "fit table.csv --model model.toml --out out --no-report"
_FIVE = "dlnam,dlnm-qaic,dlnm-qbic,pdlnm,tdlnm"
_TINY = "main --dgps dgp1 --estimators pdlnm --replicates 2 --engine native --no-report"
_PREPARING = (
    "run demo --engine native --no-report --out demo",
    f"{_FIT} --estimators stacked,tdlnm --engine native",
)


class Command(NamedTuple):
    """With `first_time`, it finds no compiled kernels."""

    label: str
    arguments: str
    first_time: bool = False


def _commands(quick: bool) -> Iterator[Command]:
    yield Command("fit of dlnm", f"{_FIT} --estimators dlnm --noise independent")
    if not quick:
        yield Command("fit of the paper's five", f"{_FIT} --estimators {_FIVE} --noise independent")
        yield Command("fit of stacked", f"{_FIT} --estimators stacked")
        yield Command("fit of stacked, the first time", f"{_FIT} --estimators stacked", True)
        yield Command("run of two fits", f"run {_TINY} --out out")
        yield Command("report of the demo", "report demo")


def _seconds(command: Sequence[str], folder: Path, first_time: bool = False) -> float:
    shutil.rmtree(folder / "out", ignore_errors=True)
    cache = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)} if first_time else {}
    start = time.perf_counter()
    run_child(command, " ".join(command), cwd=folder, env=os.environ | cache)
    return time.perf_counter() - start


def _write_table(folder: Path, days: int) -> int:
    """The standard design as a user's table and model. Returns the trend's df."""
    data = get_dgp("mortality", n=days).simulate(np.random.default_rng(0))
    series, df = data.exposures["x"], days * _TREND_DF_A_DAY
    dates = pd.date_range("1990-01-01", periods=data.n)
    table = pd.DataFrame({"date": dates, "x": series.series[series.ends], "y": data.outcome})
    table.to_csv(folder / "table.csv", index=False)
    (folder / "model.toml").write_text(_MODEL.format(df=round(df)))
    return round(df)


def _measure(bench: Bench, programs: dict[str, Sequence[str]], folder: Path) -> pd.DataFrame:
    df, rows = _write_table(folder, bench.rows(STANDARD_DAYS)), []

    def add(label: str, program: str, seconds: list[float]) -> None:
        rows.append({"command": label, "program": program} | spread(seconds))
        if not bench.quiet:
            say(f"{label} ({program}): {rows[-1]['median']:.3g} s")

    # Each compiles its kernels. The last writes the demo, which an earlier release must read too.
    for program in () if bench.quick else programs.values():
        shutil.rmtree(folder / "demo", ignore_errors=True)
        for arguments in _PREPARING:
            _seconds([*program, *arguments.split()], folder)
    for label, arguments, first_time in _commands(bench.quick):
        commands = [[*program, *arguments.split()] for program in programs.values()]
        turns = [[_seconds(c, folder, first_time) for c in commands] for _ in range(bench.repeats)]
        for name, seconds in zip(programs, zip(*turns, strict=True), strict=True):
            add(label, name, list(seconds))
    if (rscript := shutil.which("Rscript")) and _has_dlnm(rscript):
        command = [rscript, str(Path(__file__).with_name("dlnm_package.R")), str(df)]
        add("fit of dlnm", "R's dlnm", [_seconds(command, folder) for _ in range(bench.repeats)])
    times = pd.DataFrame(rows)
    ours = times[times.program == "this"].set_index("command")["median"]
    return times.assign(this_over_it=times.command.map(ours) / times["median"])


def _has_dlnm(rscript: str) -> bool:
    return not subprocess.run([rscript, "-e", "library(dlnm)"], capture_output=True).returncode


def bench_commands(
    out: str | Path,
    *,
    against: str | Path | None = None,
    repeats: int = 3,
    quick: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Time whole commands, beside R's package dlnm if that is installed.

    Parameters
    ----------
    out : str or Path
        The folder for its CSV file and its report.
    against : str or Path, optional
        The `lagbench` program of an earlier installation, to time in turns with this one.
    repeats : int, default 3
        Timings of each command.
    quick : bool, default False
        Time only one small fit, which shows only that it runs.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    DataFrame
        A row for each `command` and `program`, with its seconds, and the ratio `this_over_it`.

    Examples
    --------
    >>> import harness
    >>> times = harness.bench_commands("commands", repeats=1, quick=True, quiet=True)
    >>> times.command[0]
    'fit of dlnm'
    """
    bench, programs = Bench(repeats=repeats, quick=quick, quiet=quiet), dict[str, Sequence[str]]()
    programs["this"] = _OURS
    if against is not None:
        if not (program := shutil.which(against)):
            raise InputError(f"--against must be a lagbench program; {against} is not one.")
        programs["the other"] = [str(Path(program).absolute())]
    folder = make_folder(out, "commands")
    with tempfile.TemporaryDirectory(prefix="lagbench-bench-") as scratch:
        times = _measure(bench, programs, Path(scratch))
    caption = "The fits are of the standard design, without a report. R gives no fractions."
    section = Section("Whole commands", [as_table("commands", "Seconds", caption, times)])
    publish(bench, folder, "commands", {"commands": times}, [section], "Start-up is included.")
    return times

"""Timing fits, each kind in a fresh one-thread process, and writing a benchmark's report."""

import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from pydantic import Field
from threadpoolctl import threadpool_info

from analysis.render.document import Section, write_document
from analysis.render.formats import TextTable, frame_to_csv
from cluster.limits import available_cores
from dgps.settings import Settings
from estimators import get_estimator
from estimators.rbridge.probe import r_status
from harness.console.progress import say
from harness.questions.threads import ONE_THREAD
from harness.storage import guard
from harness.storage.location import on_disk
from harness.storage.manifest import versions

STANDARD_DAYS = 5114
"""The length of the standard design, which is the DGP `mortality`."""
_QUICK = {
    **{name: {"epochs": 5} for name in ("DLNAM", "HierarchicalDLNAM", "MultitaskDLNAM")},
    "DLNM": {"max_df": 3},
    "PDLNM": {"value_df": 4, "lag_df": 4},
    "TDLNM": {"burn": 10, "iterations": 40},
}


class Bench(Settings):
    """The options that all benchmarks share.

    `quick` shrinks every size and budget: it shows that a benchmark runs, and no more.
    """

    repeats: int = Field(ge=1, le=1000)
    quick: bool
    quiet: bool

    @classmethod
    def owner(cls) -> str:
        return "bench"

    def settings(self, estimator: str) -> dict[str, Any]:
        return _QUICK.get(type(get_estimator(estimator)).__name__, {}) if self.quick else {}

    def rows(self, full: int = 5000) -> int:
        return full // 20 if self.quick else full

    def time(
        self,
        estimator: str,
        engine: str,
        dgps: Sequence[str],
        settings: Mapping[str, Any] | None = None,
        variables: Mapping[str, str] | None = None,
        /,
        **data: int,
    ) -> "Timing":
        """Time an estimator's fits in a fresh process, with these environment `variables`.

        Repeat k fits replicate k of the next of `dgps`.
        """
        data = {"n": self.rows()} | data
        given = self.settings(estimator) | dict(settings or {})
        request = {"estimator": estimator, "engine": engine, "dgps": list(dgps), "data": data}
        timing = Timing(**ask("fits", variables, **request, settings=given, repeats=self.repeats))
        if not self.quiet:
            sizes = ", ".join(f"{key} {value}" for key, value in data.items())
            say(f"{estimator} ({engine}; {sizes}): {timing.median:.3g} s")
        return timing


@dataclass(frozen=True)
class Timing:
    seconds: list[float]
    megabytes: float
    diagnostics: list[Any] = field(default_factory=list)

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    def columns(self) -> dict[str, float]:
        return {**spread(self.seconds), "peak_mb": self.megabytes}


def spread(values: Sequence[float]) -> dict[str, float]:
    return {
        "repeats": len(values),
        "median": float(np.median(values)),
        "min": min(values),
        "max": max(values),
    }


def run_child(command: Sequence[str], what: str, **options: Any) -> str:
    """Run a process, and return what it printed. A failure is called that of timing `what`."""
    child = subprocess.run(command, capture_output=True, text=True, **options)
    if child.returncode:
        cause = (child.stderr.strip().splitlines() or ["it was killed"])[-1]
        raise ChildProcessError(f"timing {what} failed: {cause}")
    return str(child.stdout)


def ask(task: str, variables: Mapping[str, str] | None = None, **request: Any) -> Any:
    """Run a task of `bench.child` in a fresh one-thread process, and return its answer."""
    printed = run_child(
        [sys.executable, "-P", "-m", "harness.bench.child"],
        request.get("estimator", task),
        input=json.dumps({"task": task, **request}),
        env=os.environ | ONE_THREAD | dict(variables or {}),
    )
    return json.loads(printed.splitlines()[-1])


def installed_engines(estimator: str) -> list[str]:
    return [
        engine
        for engine, variant in get_estimator(estimator).engines().items()
        if engine != "r" or not r_status().lacks(variant.needs().r_packages or ())
    ]


def make_folder(out: str | Path, name: str) -> Path:
    guard.check(folder := on_disk(out, "bench"), guard.benchmark(name))
    guard.mark(folder, guard.benchmark(name))
    return folder


def as_table(slug: str, title: str, caption: str, frame: pd.DataFrame) -> TextTable:
    def show(value: Any) -> str:
        if isinstance(value, str):
            return value
        return "" if pd.isna(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    labels = sum(not pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes)
    rows = [list(map(show, row)) for row in frame.itertuples(index=False)]
    return TextTable(slug, title, caption, [name.replace("_", " ") for name in frame], rows, labels)


def _describe_blas(pool: dict[str, Any]) -> str:
    """Name a BLAS and its kernel.

    The kernel that a BLAS picked matters: one for an older processor can halve its rate.
    """
    kernel = pool.get("architecture") or ""
    return f"{pool['internal_api']} {kernel}".strip() if pool["user_api"] == "blas" else ""


def _hardware() -> TextTable:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    facts = {
        "processor": names[0] if names else platform.processor(),
        "cores": str(available_cores()),
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "BLAS": ", ".join(sorted({_describe_blas(pool) for pool in threadpool_info()} - {""})),
        "R": r_status().packages.get("base", "not available"),
    }
    return TextTable(
        "hardware", "This machine", "", ["", "Found"], list((facts | versions()).items())
    )


def publish(
    bench: Bench,
    folder: Path,
    name: str,
    frames: dict[str, pd.DataFrame],
    sections: Iterable[Section],
    lead: str = "Warm-up and compilation are outside the timings.",
) -> None:
    for stem, frame in frames.items():
        (folder / f"{stem}.csv").write_text(frame_to_csv(frame), encoding="utf-8")
    if bench.quick:
        lead += " This was a quick run at toy sizes: its figures mean little."
    shown = list(sections)
    page = write_document(
        folder,
        f"lagbench bench {name}",
        lead,
        [*shown, Section("Hardware", [_hardware()])],
        [f"{stem}.csv" for stem in frames],
    )
    if not bench.quiet:
        exhibits = (exhibit for section in shown for exhibit in section.items)
        tables = [exhibit.text() for exhibit in exhibits if isinstance(exhibit, TextTable)]
        print("\n\n".join([*tables, f"Report: {page}"]))

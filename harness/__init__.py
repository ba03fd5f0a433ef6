"""Studies on Ray: each command of `lagbench` is a function here."""

from importlib import import_module
from typing import Any

# Loaded on first use, so that `lagbench --help` is quick.
_HOMES = {
    "CompareResult": "commands.compare",
    "FitResult": "commands.fit",
    "Replay": "commands.replay",
    "RunResult": "runs.study_run",
    "bench_fits": "bench.fits",
    "bench_scaling": "bench.scaling",
    "bench_throughput": "bench.throughput",
    "compare": "commands.compare",
    "doctor": "commands.doctor",
    "fit": "commands.fit",
    "merge": "commands.merge",
    "new": "commands.new",
    "open_results": "storage.study_folder",
    "plasmode": "commands.plasmode",
    "plot": "commands.plot",
    "replay": "commands.replay",
    "report": "commands.report",
    "run": "commands.run",
    "status": "commands.status",
}

__all__ = [
    "CompareResult",
    "FitResult",
    "Replay",
    "RunResult",
    "bench_fits",
    "bench_scaling",
    "bench_throughput",
    "compare",
    "doctor",
    "fit",
    "merge",
    "new",
    "open_results",
    "plasmode",
    "plot",
    "replay",
    "report",
    "run",
    "status",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'harness' has no attribute {name!r}")
    return getattr(import_module(f"harness.{_HOMES[name]}"), name)

"""Studies on Ray: each command of `lagbench` is a function here."""

from importlib import import_module
from typing import Any

# Loaded on first use, so that `lagbench --help` is quick.
_HOMES = {
    "FitResult": "commands.fit",
    "Replay": "commands.replay",
    "RunResult": "commands.run",
    "bench_fits": "bench.fits",
    "bench_scaling": "bench.scaling",
    "bench_throughput": "bench.throughput",
    "doctor": "commands.doctor",
    "fit": "commands.fit",
    "merge": "commands.merge",
    "new": "commands.new",
    "open_results": "storage.study_folder",
    "plot": "commands.plot",
    "replay": "commands.replay",
    "report": "commands.report",
    "run": "commands.run",
    "status": "commands.status",
}

__all__ = [
    "FitResult",
    "Replay",
    "RunResult",
    "bench_fits",
    "bench_scaling",
    "bench_throughput",
    "doctor",
    "fit",
    "merge",
    "new",
    "open_results",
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

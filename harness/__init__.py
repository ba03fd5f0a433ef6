"""Studies on Ray: each command of `lagbench` is a function here."""

from importlib import import_module
from typing import Any

# Loaded on first use, so that `lagbench --help` is quick.
_HOMES = {
    "FitResult": "applied.command",
    "Replay": "replaying",
    "RunResult": "running",
    "bench_fits": "bench.fits",
    "bench_scaling": "bench.scaling",
    "bench_throughput": "bench.throughput",
    "doctor": "environment",
    "fit": "applied.command",
    "new": "scaffold",
    "open_results": "store",
    "replay": "replaying",
    "report": "reporting",
    "run": "running",
    "status": "reporting",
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
    "new",
    "open_results",
    "replay",
    "report",
    "run",
    "status",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'harness' has no attribute {name!r}")
    return getattr(import_module(f"harness.{_HOMES[name]}"), name)

"""Studies on Ray: each command of `lagbench` is a function here."""

from importlib import import_module
from typing import Any

# Loaded on first use, so that `lagbench --help` is quick.
_MODULES = {
    "CompareResult": "commands.compare",
    "FitResult": "commands.fit",
    "PowerResult": "commands.power",
    "PredictResult": "commands.predict",
    "Replay": "commands.replay",
    "RunResult": "runs.study_run",
    "SensitivityResult": "commands.sensitivity",
    "TuneResult": "commands.tune",
    "Verification": "commands.verify",
    "bench_commands": "bench.whole_commands",
    "bench_fits": "bench.fits",
    "bench_gpu": "bench.gpu",
    "bench_scaling": "bench.scaling",
    "bench_throughput": "bench.throughput",
    "compare": "commands.compare",
    "doctor": "commands.doctor",
    "entry": "commands.entries",
    "fit": "commands.fit",
    "leaderboard": "commands.entries",
    "merge": "commands.merge",
    "new": "commands.new",
    "open_results": "storage.study_folder",
    "plasmode": "commands.plasmode",
    "plot": "commands.plot",
    "power": "commands.power",
    "predict": "commands.predict",
    "replay": "commands.replay",
    "report": "commands.report",
    "run": "commands.run",
    "sensitivity": "commands.sensitivity",
    "status": "commands.status",
    "tune": "commands.tune",
    "verify": "commands.verify",
}

__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'harness' has no attribute {name!r}")
    return getattr(import_module(f"harness.{_MODULES[name]}"), name)

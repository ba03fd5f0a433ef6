"""The harness's own cost: trivial fits against bare Ray tasks, and the memory of a summary."""

import threading
import time
from pathlib import Path

import psutil

from harness.bench.timing import ask
from harness.commands.run import run
from harness.runs.study_run import RunResult

_ESTIMATOR = """
import numpy as np
from estimators import Effects, Estimate, Estimator, Fitted

class Zero(Fitted):
    def effects(self, exposure, grid, reference):
        curve, surface = np.zeros(len(grid)), np.zeros((len(grid), 3))
        return Effects(Estimate.normal(curve, curve), Estimate.normal(surface, surface))

class Trivial(Estimator):
    def fit(self, data, seed):
        return Zero()
"""

_STUDY = """
replicates = 1
dgps = ["dgp1"]
estimators = ["trivial"]
grid = "0:40:4"
data = { n = 50, max_lag = 2 }
estimator.trivial.use = "trivial.py"
"""

_NOISE = """
import numpy as np
from estimators import Effects, Estimate, Estimator, Fitted

class Noise(Fitted):
    def effects(self, exposure, grid, reference):
        value, se = np.random.random((2, len(grid), 15)) * (grid != reference)[:, None]
        return Effects(Estimate.normal(value.sum(1), se.sum(1)), Estimate.normal(value, se))

class FullSize(Estimator):
    def fit(self, data, seed):
        return Noise()
"""

_FULL_SIZE = """
replicates = 1
dgps = ["dgp1"]
estimators = ["noise"]
data = { n = 50 }
estimator.noise.use = "noise.py"
"""


def run_whole(study: Path, folder: Path, replicates: int, cpus: int | None = None) -> RunResult:
    """Run a study on the Ray that this process is connected to. Raise unless every fit succeeds."""
    result = run(
        study, folder, replicates=replicates, address="auto", cpus=cpus, report=False, quiet=True
    )
    if result.interrupted:
        raise KeyboardInterrupt
    if result.exit_status:
        raise ChildProcessError(
            f"the benchmark's study did not finish. {' '.join(result.problems)}"
        )
    return result


def write_full_size_study(scratch: Path) -> Path:
    """Write a study whose fits take no time, and give noise on the paper's grid and lags."""
    (scratch / "noise.py").write_text(_NOISE)
    (study := scratch / "noise.toml").write_text(_FULL_SIZE)
    return study


def measure_summaries(scratch: Path, counts: tuple[int, int]) -> dict[str, float]:
    """The peak memory of summarising few and many replicates, on the paper's grid and lags."""
    study = write_full_size_study(scratch)
    folder, peaks = scratch / "noise", {}
    for count in counts:
        run_whole(study, folder, count)
        peaks[f"summary_mb_at_{count}_replicates"] = ask("summary", folder=str(folder))["megabytes"]
    few, many = peaks.values()
    return peaks | {"summary_memory_ratio": many / few}


def measure_overhead(scratch: Path, count: int) -> dict[str, float]:
    """Time `count` trivial fits, and as many bare Ray tasks.

    On the Ray that this process is connected to. The fits are drawn, scored and stored.
    """
    import ray

    (scratch / "trivial.py").write_text(_ESTIMATOR)
    (study := scratch / "trivial.toml").write_text(_STUDY)
    run_whole(study, scratch / "warm", 200)

    memory, finished = [], threading.Event()

    def watch() -> None:
        while not finished.wait(0.05):
            memory.append(psutil.Process().memory_info().rss / 2**20)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    try:
        run_whole(study, scratch / "trivial", count)
    finally:
        finished.set()
    harness_seconds = time.perf_counter() - start

    bare = ray.remote(lambda: None)
    ray.get([bare.remote() for _ in range(200)])
    start = time.perf_counter()
    ray.get([bare.remote() for _ in range(count)])
    bare_seconds = time.perf_counter() - start
    return {
        "fits": count,
        "seconds": harness_seconds,
        "bare_task_seconds": bare_seconds,
        "ratio": harness_seconds / bare_seconds,
        **{f"driver_mb_at_{q}_percent": memory[(len(memory) - 1) * q // 100] for q in (25, 50, 75)},
        "driver_mb_peak": max(memory),
    }

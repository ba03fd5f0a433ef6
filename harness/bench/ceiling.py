"""How many cores one driver can keep busy: a projection from its processor time for each fit.

Fits that take no time give full-size results, and are bundled as the real ones would be on a large
cluster. So the driver does all that it would do there, with only a few workers.
"""

import shutil
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
from scipy.optimize import brentq

from cluster.nodes import Nodes
from estimators import Needs
from harness.bench.overhead import run_whole, write_full_size_study
from harness.console.interrupts import Interrupts
from harness.runs import study_state
from harness.scheduling import dispatch
from harness.scheduling.placement import Placement
from harness.scheduling.plan import LONGEST_TASK_SECONDS, TASK_SECONDS, Backlog
from harness.scheduling.pool import Order
from harness.scheduling.scheduler import MAX_SUBMISSIONS
from harness.scheduling.session import Session

BUSY = 0.9
_WAYS = {
    "short tasks, the driver writes": (TASK_SECONDS, False),
    "long tasks, the driver writes": (LONGEST_TASK_SECONDS, False),
    "long tasks, workers write": (LONGEST_TASK_SECONDS, True),
}


def _driver_seconds(
    study: Path, count: int, fit_seconds: float, task_seconds: float, shared: bool, idle: float
) -> tuple[float, float]:
    """The processor time of all the driver's threads for a fit, and a fit's stored bytes.

    The `idle` share of the time is what Ray takes however few fits there are.
    """
    execute, spent = Session.execute, []
    folder = study.with_name("ceiling")

    def timed(*arguments: Any) -> list[str]:
        start, began = time.process_time(), time.perf_counter()
        problems = execute(*arguments)
        spent.append(time.process_time() - start - idle * (time.perf_counter() - began))
        return problems

    with ExitStack() as stack:
        stack.enter_context(patch.object(Session, "execute", timed))
        stack.enter_context(patch.object(Backlog, "cost", fit_seconds))
        stack.enter_context(patch.object(dispatch, "task_seconds", lambda *_: task_seconds))
        if not shared:
            stack.enter_context(patch.object(study_state, "lease_of", lambda _: None))
        run_whole(study, folder, count)
    size = sum(path.stat().st_size for path in folder.glob("*/*.parquet"))
    shutil.rmtree(folder)
    return sum(spent) / count, size / count


def _idle_share() -> float:
    """The share of a core that an idle driver uses.

    It is the least of five readings, since Ray may still be tidying up after earlier work.
    """
    shares = []
    for _ in range(5):
        start = time.process_time()
        time.sleep(1)
        shares.append(time.process_time() - start)
    return min(shares)


def _poll_seconds(pending: int) -> float:
    """The time to poll `pending` Ray tasks, which wait for more memory than any node has."""
    from harness.scheduling.ray_pool import RayPool

    pool = RayPool(Nodes("builtins:dict"), 0, 0, Interrupts(), print)
    order, nowhere = Order(Needs(), b"", (), b"", [], 1, 0), Placement(memory=1 << 48)
    tasks = [pool.start(order, nowhere) for _ in range(pending)]
    try:
        start = time.process_time()
        for _ in range(5):
            list(pool.messages(tasks, 0))
        return (time.process_time() - start) / 5
    finally:
        for task in tasks:
            pool.cancel(task)


def busy_cores(workers: Mapping[str, float], driver: Mapping[str, float]) -> float:
    """The number of cores that the driver keeps busy for the share `BUSY` of the time.

    The arguments are the workers' and the driver's seconds for each estimator's part of a
    replicate. Estimators run one after another, each at the pace of the workers or of the driver.
    """

    def spare(cores: float) -> float:
        taken = sum(max(workers[name], cores * driver[name]) for name in workers)
        return sum(workers.values()) / taken - BUSY

    return float(brentq(spare, 1e-9, 1e12))


def measure_ceiling(
    scratch: Path, seconds: Mapping[str, float], fits: Mapping[str, int], quick: bool
) -> pd.DataFrame:
    """Project the driver's limit for each of `_WAYS`.

    For one dataset, each estimator does `fits` fits, which take `seconds` in all.
    """
    study, rows = write_full_size_study(scratch), []
    idle = 0.0 if quick else _idle_share()
    poll = _poll_seconds(100 if quick else 20_000)
    for way, (length, shared) in _WAYS.items():
        driver = {}
        for name, taken in seconds.items():
            fit_seconds = taken / fits[name]
            bundle = max(int(length / fit_seconds), 1)
            count = 6 if quick else min(max(200, 60 * bundle), 16_000 if shared else 4000)
            cost, size = _driver_seconds(study, count, fit_seconds, length, shared, idle)
            # A saturated driver polls all its tasks once for each round of new ones.
            driver[name] = fits[name] * (cost + poll / MAX_SUBMISSIONS / bundle) / (1 - idle)
        rate = sum(fits.values()) / sum(driver.values())
        rows.append((way, rate, rate * size / 1e6, busy_cores(seconds, driver), poll))
    columns = ["way", "fits_a_second", "megabytes_a_second", "projected_cores", "seconds_a_look"]
    return pd.DataFrame(rows, columns=columns)

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest
from hypothesis import settings

# Before NumPy loads: tests run side by side, and results must not depend on thread counts.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("r"):
        from estimators.rbridge.probe import r_status
        from tests.support import need

        problem = r_status().lacks(["mgcv"])
        need(not problem, problem)


@pytest.fixture(scope="session")
def in_r():
    """Calls a function in another process, which keeps R apart from torch."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda function, *args: pool.submit(function, *args).result()


@pytest.fixture(scope="module")
def shared_ray():
    """One real Ray for a module's tests, with a declared GPU that does not exist."""
    from cluster.connection import local

    with local(cpus=2, gpus=1):
        yield

import multiprocessing
import os
import shutil
import subprocess
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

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


@pytest.fixture
def r_with_dlnm(monkeypatch):
    """The variables under which `Rscript` and rpy2 find R's package dlnm.

    `LAGBENCH_DLNM_R` is a conda environment that has it. Otherwise the R on the PATH is tried.
    """
    from tests.support import need

    prefix = Path(os.environ.get("LAGBENCH_DLNM_R", "/nowhere"))
    if not prefix.is_dir():
        found = shutil.which("Rscript") and not subprocess.call(
            ["Rscript", "-e", "library(dlnm)"], stderr=subprocess.DEVNULL
        )
        if not (found or shutil.which("micromamba")):
            pytest.skip("needs R's dlnm")
        need(found, "needs R's dlnm: see LAGBENCH_DLNM_R in docs/development.md")
        return dict(os.environ)
    monkeypatch.setenv("PATH", f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}")
    # That R needs its own C++ library, and Python's packages would load the system's first.
    own = {"R_HOME": prefix / "lib/R", "LD_PRELOAD": prefix / "lib/libstdc++.so.6"}
    return os.environ | {key: str(path) for key, path in own.items()}

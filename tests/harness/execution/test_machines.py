"""Keeping within the cores and the memory that were given."""

import json
import os
import subprocess

import numpy as np
import pytest

from cluster import limits
from cluster.nodes import Node
from estimators import Needs
from harness.execution.placement import place
from harness.execution.probing import facts
from tests.support import LAGBENCH, lagbench, need_tools, read, write_study

GIB = 1 << 30


@pytest.mark.parametrize(
    ("own", "files", "variables", "cores", "memory"),
    [
        ("0::/a/b", {"a/cpu.max": "150000 100000", "a/b/memory.max": "max"}, {}, 1, 64),
        ("0::/a/b", {"a/memory.max": GIB, "a/b/cpu.max": "max 100000"}, {}, 8, 1),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": 2 * GIB}, {}, 8, 2),
        (
            "3:cpu,cpuacct:/unseen",
            {"cpu,cpuacct/cpu.cfs_quota_us": 300, "cpu,cpuacct/cpu.cfs_period_us": 100},
            {},
            3,
            64,
        ),
        ("", {}, {"SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_CPU": "1024"}, 4, 4),
        ("", {}, {"SLURM_CPUS_PER_TASK": "2", "SLURM_MEM_PER_NODE": "3072"}, 2, 3),
        ("", {}, {"SLURM_CPUS_PER_TASK": "16", "SLURM_MEM_PER_NODE": "0"}, 8, 64),
    ],
)
def test_limits(own, files, variables, cores, memory, tmp_path, monkeypatch):
    for name, value in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(value))
    machine = limits.psutil.virtual_memory()._replace(total=128 * GIB, available=0)
    monkeypatch.setattr(limits.psutil, "virtual_memory", lambda: machine)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    assert (limits.available_cores(), limits.available_memory()) == (cores, memory * GIB)


def test_memory_is_asked_for_only_where_it_is_scarce():
    sizes = {"small": 4 * GIB, "large": 16 * GIB}
    nodes = [Node(k, k, {"CPU": 4, "memory": size}, facts(False)) for k, size in sizes.items()]

    def placed(gib, counted=False):
        (found,) = place(nodes, Needs(), 0, gib * GIB, counted)
        return found.slots, found.memory / GIB

    assert [placed(1), placed(1, True), placed(5), placed(100)] == [(8, 0), (8, 1), (3, 5), (1, 16)]


def most_at_once(log):
    ended, _, _, began = np.loadtxt(log).T
    return max(np.sum((began <= moment) & (moment < ended)) for moment in began)


@pytest.mark.slow
def test_under_taskset_with_one_core_one_worker_runs(tmp_path):
    need_tools("taskset")
    study = write_study(tmp_path, {"a": f"sleep = 0.5\nlog = '{tmp_path / 'log'}'"}, 12)
    core = str(min(os.sched_getaffinity(0)))
    command = [LAGBENCH, "run", study, "--out", tmp_path / "out", "--no-report"]
    subprocess.run(["taskset", "-c", core, *command], check=True)
    assert len({json.loads(text)["pid"] for text in read(tmp_path / "out").diagnostics}) == 1
    assert most_at_once(tmp_path / "log") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "expected"), [("megabytes = 1500", 1), ("memory_gb = 2", 1), ("", 2)]
)
def test_large_fits_are_not_run_side_by_side(settings, expected, tmp_path):
    """Not even the first two, of an estimator that gives no warning of its size."""
    study = write_study(tmp_path, {"a": f"sleep = 1.5\nlog = '{tmp_path / 'log'}'\n{settings}"}, 8)
    allocation = os.environ | {"SLURM_MEM_PER_NODE": "3500"}
    lagbench("run", study, "--out", tmp_path / "out", "--cpus", 2, "--no-report", env=allocation)
    assert most_at_once(tmp_path / "log") == expected

"""Keeping within the cores and the memory that were given."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from cluster import limits
from cluster.nodes import Node
from estimators import Needs
from harness.scheduling.placement import place
from harness.workers.probing import facts
from tests.support import LAGBENCH, lagbench, need_tools, read, write_study

GIB = 1 << 30


@pytest.mark.parametrize(
    ("membership", "files", "variables", "cores", "memory"),
    [
        ("0::/a/b", {"a/cpu.max": "150000 100000", "a/b/memory.max": "max"}, {}, 1, 64),
        ("0::/a/b", {"a/memory.max": GIB, "a/b/cpu.max": "max 100000"}, {}, 8, 1),
        ("0::/a/b", {"a/memory.max": 4 * GIB, "a/b/memory.high": 2 * GIB}, {}, 8, 2),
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
def test_limits(membership, files, variables, cores, memory, tmp_path, monkeypatch):
    for name, value in (files | {"own": membership}).items():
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
        (placement,) = place(nodes, Needs(), 0, gib * GIB, counted)
        return placement.slots, placement.memory / GIB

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


CARDS = """
import os, harness
from cluster.connection import local
from estimators import Needs
from harness.workers import devices
from toy import Toy

class FirstCard(Toy):
    def needs(self):
        return Needs(gpu=True)

    def fit(self, data, seed):
        card = os.environ["CUDA_VISIBLE_DEVICES"]
        assert os.environ.setdefault("CARD_IN_USE", card) == card
        print(card)
        return super().fit(data, seed)

class Holder:
    def card(self):
        return int(ray.get_gpu_ids()[0])

devices.GPU = "cpu:0"
with local(cpus=8, gpus=2):
    import ray
    Holder = ray.remote(num_gpus=1, num_cpus=0)(Holder)
    for free in (0, 1):
        holders = [Holder.remote(), Holder.remote()]
        holders.sort(key=lambda holder: ray.get(holder.card.remote()))
        ray.kill(holders.pop(free))
        options = {"address": "auto", "cpus": 1, "gpu_fraction": 1, "report": False}
        harness.run("study.toml", f"out{free}", estimators=[FirstCard()], **options)
        ray.kill(holders[0])
"""


@pytest.mark.slow
def test_a_worker_is_not_reused_on_another_card(tmp_path):
    write_study(tmp_path, {"a": ""}, 2)
    (tmp_path / "cards.py").write_text(CARDS)
    subprocess.run([sys.executable, "cards.py"], cwd=tmp_path, check=True, timeout=300)
    for card in (0, 1):
        fits = read(tmp_path / f"out{card}")
        assert list(fits.status) == ["ok"] * 2 and set(fits.output.sum().split()) == {str(card)}


SLOW_RAY = """
import psutil, ray._private.services as services, sys
from harness.cli import main

def wait_in_vain(*args, real=services.get_node, failures=[int(sys.argv.pop())]):
    if failures[0]:
        failures[0] -= 1
        raise Exception("The current node timed out during startup.")
    return real(*args)

services.get_node = wait_in_vain
try:
    main()
finally:
    print([k.name() for k in psutil.Process().children() if k.status() != "zombie"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("failures", [1, 2])
def test_a_ray_that_is_slow_to_start_is_tried_again_and_then_explained(failures, tmp_path):
    study = write_study(tmp_path, {"a": ""}, 2)
    arguments = ["run", study, "--out", tmp_path / "out", "--no-report", str(failures)]
    done = subprocess.run(
        [sys.executable, "-c", SLOW_RAY, *arguments], capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stdout) == (failures - 1, "[]\n"), done.stderr
    assert "Traceback" not in done.stderr
    assert ("Ray did not start, in 2 attempts: The current node" in done.stderr) == (failures == 2)

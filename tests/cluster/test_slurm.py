"""The Slurm scripts, on a real Slurm of two nodes."""

import json
import sys

import pytest

import harness
from tests.cluster.hosts import BIN, LAUNCH, finish
from tests.support import (
    HERE,
    assert_same_numbers,
    lagbench,
    need_tools,
    read,
    wait_until,
    write_study,
)

pytestmark = pytest.mark.cluster


@pytest.fixture
def nodes(host, tmp_path):
    """As on Debian, each knows its own name by a loopback address. They share `tmp_path`."""
    need_tools("slurmctld", "slurmd", "sbatch", "munged")
    both = host(), host()
    lines = [
        f"ClusterName=test\nSlurmctldHost={both[0].name}({both[0].ip})\nSlurmUser=root",
        "ProctrackType=proctrack/linuxproc\nTaskPlugin=task/none\nSelectType=select/cons_tres",
        "MpiDefault=none\nSlurmdParameters=config_overrides\nSlurmdTimeout=15\nReturnToService=0",
        "StateSaveLocation=/run/state\nSlurmdSpoolDir=/run/spool",
        f"SlurmctldLogFile={tmp_path}/slurmctld.log\nSlurmdLogFile={tmp_path}/%n.log",
        *(f"NodeName={k.name} NodeAddr={k.ip} CPUs=2 RealMemory=6000" for k in both),
        "PartitionName=all Nodes=ALL Default=YES State=UP\n",
    ]
    (tmp_path / "slurm.conf").write_text("\n".join(lines))
    (tmp_path / "key").write_bytes(bytes(range(128)))
    for node in both:
        known = (f"{'127.0.1.1' if k is node else k.ip} {k.name}\n" for k in both)
        (node.home / "hosts").write_text("127.0.0.1 localhost\n" + "".join(known))
        node.env["SLURM_CONF"] = str(tmp_path / "slurm.conf")
        node.run(
            "mount -t tmpfs -o mode=755 none /run && mkdir /run/{munge,state,spool} && "
            f"install -m 600 {tmp_path}/key /run/key && munged --force --key-file /run/key "
            "--log-file /run/munge/log --seed-file /run/munge/seed && "
            + ("slurmctld && slurmd" if node is both[0] else "slurmd")
        )
    wait_until(lambda: both[0].run("sinfo -h -t idle -o %D").strip() == "2")
    return both


def test_a_job_outlives_a_slow_head_on_a_busy_node_and_a_failed_node(nodes, tmp_path):
    head, doomed = nodes
    (slow := tmp_path / "bin" / "ray").parent.mkdir()
    thief = f"{sys.executable} {HERE}/cluster/port_thief.py"
    slow.write_text(
        f'#!/bin/sh\ncase "$*" in *--head*) sleep 20; exec {thief} {BIN}/ray "$@";; esac\n'
        f'exec {BIN}/ray "$@"\n'
    )
    slow.chmod(0o755)
    # As uv's installer leaves one.
    slow.with_name("env").write_text("export PATH")
    (gate := tmp_path / "gate").touch()
    study = write_study(tmp_path, {"toy": f"fault = 'dawdle'\nswitch = '{gate}'"}, 200)
    out = tmp_path / "my results"
    job = head.start(
        f"cd {tmp_path}; PATH={slow.parent}:$PATH sbatch --wait --nodes=2 --cpus-per-task=1 "
        f"--mem=3000 -o log {LAUNCH}/slurm.sh study.toml --out '{out}' --no-report; "
        "s=$?; cat log; exit $s"
    )

    def nodes_seen():
        assert job.poll() is None, finish(job, None)
        started = (out / "truth.parquet").exists()
        return harness.open_results(out).fits["node"].to_pylist() if started else []

    wait_until(lambda: doomed.ip in nodes_seen(), 300)
    for node in nodes:
        assert set(node.run("stat -c %a /tmp/lagbench-job-*").split()) == {"700"}
    doomed.kill()
    wait_until(lambda: "down" in head.run(f"sinfo -h -n {doomed.name} -o %T"))
    assert len(nodes_seen()) < 200
    gate.unlink()
    finish(job)
    fits = read(out)
    assert (list(fits.status), set(fits.node)) == (["ok"] * 200, {head.ip, doomed.ip})
    assert all(str(head.home) in record for record in fits.diagnostics)
    lagbench("run", study, "--out", tmp_path / "alone", "--no-report")
    assert_same_numbers(out, tmp_path / "alone")


def test_jobs_share_a_node_whatever_their_numbers_and_their_total_of_gpus(nodes, tmp_path):
    """Slurm sets SLURM_GPUS to a job's total. These nodes have none, so no step can have that."""
    (gate := tmp_path / "gate").touch()
    write_study(tmp_path, {"toy": f"fault = 'dawdle'\nswitch = '{gate}'"}, 400)
    (tmp_path / "job.sh").write_text(f'#!/bin/sh\nSLURM_GPUS=4 exec bash {LAUNCH}/slurm.sh "$@"\n')

    def submit(out):
        job = nodes[0].start(
            f"cd {tmp_path}; sbatch --wait -N 1 -w {nodes[0].name} -c 1 --mem=2500 -J {out} "
            f"-o {out}.log job.sh study.toml --out {out} --no-report; s=$?; cat {out}.log; exit $s"
        )
        wait_until(lambda: job.poll() is not None or any(tmp_path.glob(f"{out}/fits/part-*")), 300)
        assert job.poll() is None, finish(job, None)
        return job

    first = submit("first")
    nodes[0].run("for k in $(seq 39); do scancel $(sbatch --parsable --hold --wrap true); done")
    second = submit("second")
    numbers = sorted(map(int, nodes[0].run("squeue -h -t running -o %i").split()))
    assert numbers[1] - numbers[0] == 40
    gate.unlink()
    for job in (first, second):
        finish(job)
    assert_same_numbers(tmp_path / "first", tmp_path / "second")


def test_a_job_array_does_shards_on_the_cores_that_it_was_given(nodes, tmp_path):
    study = write_study(tmp_path, {"toy": "sleep = 0.4"}, 12)
    script = f"{LAUNCH}/array.sh 2 'my shards' study.toml"
    nodes[0].run(
        f"cd {tmp_path}; job=$(sbatch --parsable --array=1-2 -c 1 -o log%a {script}) && "
        'sbatch --wait --dependency="afterany:$job" -o log '
        """--wrap 'lagbench merge "my shards"/* --out whole --no-report'; s=$?; cat log*; exit $s"""
    )
    for shard in (tmp_path / "my shards").iterdir():
        assert len({json.loads(text)["pid"] for text in read(shard).diagnostics}) == 1
    lagbench("run", study, "--out", tmp_path / "alone", "--no-report")
    assert_same_numbers(tmp_path / "whole", tmp_path / "alone")

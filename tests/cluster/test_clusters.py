"""Real multi-node Ray, Ray's launcher and Slurm, on hosts in namespaces."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

import harness
from tests.cluster.hosts import BIN, Host, finish
from tests.harness.spec.test_objects import CODE
from tests.harness.spec.test_plugin_files import slopes
from tests.plugins import several
from tests.support import (
    HERE,
    assert_same_numbers,
    lagbench,
    need,
    need_tools,
    read,
    wait_until,
    write_study,
)

pytestmark = pytest.mark.cluster

LAUNCH = HERE.parent / "cluster" / "launch"
SMALL = "--object-store-memory=200000000 --disable-usage-stats"


@pytest.fixture
def host(tmp_path):
    need(os.geteuid() == 0, "needs root")
    need_tools("ip", "unshare", "nsenter")
    hosts = []

    def make(**options):
        hosts.append(Host(len(hosts) + 1, tmp_path, hosts[0] if hosts else None, **options))
        return hosts[-1]

    yield make
    for each in hosts:
        each.kill()


def give_study(head, tmp_path, *args, **options):
    """Put the study and its plug-ins where only the head can see them."""
    (source := tmp_path / "source").mkdir()
    write_study(source, *args, **options)
    shutil.copy(Path(harness.__file__).parent / "starter" / "my_method.R", source)
    (source / "estimators.py").write_text("raise ImportError('the user file was imported')")
    head.run(f"mv {source}/* .")


@pytest.mark.r
def test_a_study_outlives_a_node_and_waits_for_one_with_r(host, tmp_path):
    head, doomed, with_r = host(without_r=True), host(without_r=True), host()
    options = f"--node-ip-address={head.ip} --num-cpus=1 --include-dashboard=false {SMALL}"
    head.run(f"ray start --head {options}")
    join = f"ray start --address={head.ip}:6379 --num-cpus=1 {SMALL} --node-ip-address="
    doomed.run(join + doomed.ip)
    estimators = {"toy": "sleep = 0.4", "in-r": "use = 'my_method.R'\ndf = 3"}
    give_study(head, tmp_path, estimators, 60, "dgp.mine.use = 'toy.py:Slope'", '["mine"]')
    assert doomed.run("ls") == ""

    out = tmp_path / "out"
    driver = head.start(f"lagbench run study.toml --out {out} --address {head.ip}:6379 --no-report")

    def nodes_seen():
        assert driver.poll() is None, finish(driver, None)
        return (
            harness.open_results(out).fits["node"].to_pylist()
            if (out / "truth.parquet").exists()
            else []
        )

    wait_until(lambda: doomed.ip in nodes_seen())
    assert "running" in lagbench("status", out).stdout
    doomed.kill()
    wait_until(lambda: len(nodes_seen()) == 60, 300)
    with_r.run(join + with_r.ip)
    assert "No node can run in-r" in finish(driver)

    fits = read(out)
    assert list(fits.status) == ["ok"] * 120
    assert set(fits.node[fits.estimator == "in-r"]) == {with_r.ip}
    assert set(fits.node[fits.estimator == "toy"]) == {head.ip, doomed.ip}
    (alone := tmp_path / "alone").mkdir()
    shutil.copy(Path(harness.__file__).parent / "starter" / "my_method.R", alone)
    study = write_study(
        alone, estimators | {"toy": ""}, 60, "dgp.mine.use = 'toy.py:Slope'", '["mine"]'
    )
    lagbench("run", study, "--out", alone / "out", "--no-report")
    assert_same_numbers(out, alone / "out")


@pytest.mark.r
def test_plug_ins_of_several_files_and_objects_run_on_a_node_that_has_none(host, tmp_path):
    head, worker = host(), host()
    options = f"--node-ip-address={head.ip} --num-cpus=0 --include-dashboard=false {SMALL}"
    head.run(f"ray start --head {options}")
    worker.run(
        f"ray start --address={head.ip}:6379 --node-ip-address={worker.ip} --num-cpus=1 {SMALL}"
    )
    several.write(tmp_path / "source" / "study" / "python", several.PYTHON)
    source = several.write(tmp_path / "source" / "study" / "r", several.R).parent
    write_study(source, {"python": "use = 'python/method.py'", "r": "use = 'r/method.R'"}, 2)
    script = f"""
import harness
from estimators import Estimator
from my_lines import Line

class Mine(Estimator):
    def fit(self, data, seed):
        return Line(lambda slope: 210 * slope)

harness.run("study/study.toml", "{tmp_path}/out", estimators=[Mine()], address="auto", report=False)
"""
    several.write(source.parent, {"script.py": script, "my_lines.py": CODE})
    head.run(f"mv {source.parent}/* . && mkdir elsewhere")
    assert worker.run("ls") == ""
    command = f"lagbench run ../study/study.toml --out {tmp_path}/out --address auto --no-report"
    head.run(f"cd elsewhere && {command} && cd .. && python script.py")
    fits = read(tmp_path / "out")
    assert (list(fits.status), set(fits.node)) == (["ok"] * 6, {worker.ip})
    expected = dict.fromkeys(("python", "r", "Mine"), several.SLOPE)
    assert slopes(tmp_path / "out") == pytest.approx(expected)


def test_ray_job_submit(host, tmp_path):
    head, worker = host(), host()
    head.run(f"ray start --head --node-ip-address={head.ip} --num-cpus=0 {SMALL}")
    worker.run(
        f"ray start --address={head.ip}:6379 --node-ip-address={worker.ip} --num-cpus=1 {SMALL}"
    )
    give_study(head, tmp_path, {"toy": ""})
    submit = (
        "ray job submit --address http://127.0.0.1:8265 --working-dir . -- lagbench run study.toml"
    )
    assert "which Ray deletes when the job ends" in head.run(f"{submit} --out results", expect=1)
    head.run(f"{submit} --out {tmp_path / 'out'} --no-report")
    fits = read(tmp_path / "out")
    assert (list(fits.status), set(fits.node)) == (["ok"] * 4, {worker.ip})


def test_ray_submit_through_the_launcher(host, tmp_path):
    need_tools("sshd", "ssh", "rsync")
    head, laptop, key = host(), host(), tmp_path / "key"
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    accounts = [
        line
        for line in Path("/etc/passwd").read_text().splitlines()
        if not line.startswith("root:")
    ]
    (head.home / "passwd").write_text(
        "\n".join([f"root:*:0:0::{head.home}:/bin/bash", *accounts, ""])
    )
    (head.home / ".ray/auth_token").unlink()
    options = f"-o AuthorizedKeysFile={key}.pub -o StrictModes=no -o ListenAddress={head.ip}"
    quiet = "-o 'SetEnv=RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9'"
    head.run(
        "mount --bind ~/passwd /etc/passwd && mount -t tmpfs -o mode=755 none /run && "
        f"mkdir /run/sshd && {shutil.which('sshd')} -f /dev/null -h {key} {options} {quiet}"
    )
    config = (LAUNCH / "launcher.yaml").read_text().replace("$RAY_HEAD_IP", "$RAY_HEAD")
    filled = {
        "HEAD_IP": head.ip,
        "WORKER_IPS": "",
        "SSH_USER": "root",
        "SSH_KEY": key,
        "ENVIRONMENT": BIN.parent,
    }
    for name, value in filled.items():
        config = config.replace(name, str(value))
    (tmp_path / "launcher.yaml").write_text(config.replace("$RAY_HEAD", "$RAY_HEAD_IP"))
    study = f"demo --out {tmp_path / 'out'} --replicates 2 --estimators pdlnm --engine native"
    study += " --no-report"
    laptop.run(f"ray up -y --no-config-cache --disable-usage-stats {tmp_path}/launcher.yaml")
    laptop.run(
        f"ray submit --no-config-cache {tmp_path}/launcher.yaml {LAUNCH}/submit.py -- {study}"
    )
    fits = read(tmp_path / "out")
    assert (list(fits.status), set(fits.node)) == (["ok"] * 8, {head.ip})


def test_slurm(host, tmp_path):
    need_tools("slurmctld", "slurmd", "sbatch", "munged")
    node = host()
    (tmp_path / "slurm.conf").write_text(
        f"ClusterName=test\nSlurmctldHost={node.name}\nSlurmUser=root\nProctrackType=proctrack/linuxproc\n"
        "TaskPlugin=task/none\nSelectType=select/cons_tres\nMpiDefault=none\nSlurmdParameters=config_overrides\n"
        "StateSaveLocation=/run/state\nSlurmdSpoolDir=/run/spool\nReturnToService=2\n"
        f"SlurmctldLogFile={tmp_path}/slurmctld.log\nSlurmdLogFile={tmp_path}/slurmd.log\n"
        f"NodeName={node.name} CPUs=2 RealMemory=4000\n"
        "PartitionName=all Nodes=ALL Default=YES State=UP\n"
    )
    node.env["SLURM_CONF"] = str(tmp_path / "slurm.conf")
    node.run(
        "mount -t tmpfs -o mode=755 none /run && mkdir /run/{munge,state,spool} && "
        "head -c 128 /dev/urandom >/run/key && chmod 600 /run/key && "
        "munged --force --key-file /run/key --log-file /run/munge/log "
        "--seed-file /run/munge/seed && slurmctld && slurmd"
    )
    give_study(node, tmp_path, {"toy": ""})
    job = f"{LAUNCH}/slurm.sh study.toml --out '{tmp_path}/my results' --no-report"
    node.run(f"sbatch --wait --cpus-per-task=2 --mem=3000 -o log {job}; s=$?; cat log; exit $s")
    fits = read(tmp_path / "my results")
    assert list(fits.status) == ["ok"] * 4
    assert all(str(node.home) in record for record in fits.diagnostics)

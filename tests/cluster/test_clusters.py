"""Real multi-node Ray and Ray's launcher, on hosts in namespaces."""

import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest

import harness
from tests.cluster.hosts import BIN, LAUNCH, SMALL, finish, give_study
from tests.harness.spec.test_objects import CODE
from tests.harness.spec.test_plugin_files import slopes
from tests.plugins import several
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


def start_head(head, cpus):
    options = f"--node-ip-address={head.ip} --num-cpus={cpus} --include-dashboard=false"
    head.run(f"ray start --head {options} {SMALL}")


def join(head, worker):
    options = f"--address={head.ip}:6379 --node-ip-address={worker.ip} --num-cpus=1"
    worker.run(f"ray start {options} {SMALL}")


@pytest.mark.r
def test_a_study_outlives_a_node_and_waits_for_one_with_r(host, tmp_path):
    head, doomed, with_r = host(without_r=True), host(without_r=True), host()
    start_head(head, 1)
    join(head, doomed)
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
    join(head, with_r)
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
    start_head(head, 0)
    join(head, worker)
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
    # The agent's usual port, 52365, is one that the system may give to another socket first.
    options = f"--node-ip-address={head.ip} --num-cpus=0 --dashboard-agent-listen-port=0"
    head.run(f"ray start --head {options} {SMALL}")
    join(head, worker)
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


def test_other_versions_get_one_plain_message(host, tmp_path):
    head, worker = host(), host()
    start_head(head, 0)
    other = tmp_path / "other"
    for name in ("analysis", "cluster", "dgps", "estimators", "harness"):
        shutil.copytree(HERE.parent / name, other / name, ignore=shutil.ignore_patterns("*.nb?"))
    with (other / "dgps" / "__init__.py").open("a") as file:
        file.write("EDIT = 1\n")
    join(head, worker)
    run = f"run demo --engine native --address auto --out {tmp_path}/out"
    (line,) = head.run(f"PYTHONPATH={other} lagbench {run}", expect=2).splitlines()
    assert re.search(rf"error: no node .* {worker.ip}.*lagbench is .* there, and .* here", line)
    older = "import ray; ray.__version__ = '2.0.0'; from harness.cli import main; main()"
    (line,) = head.run(f'python -c "{older}" {run}', expect=2).splitlines()
    assert re.search(r"error: .* the cluster has Ray 2\.\S+ on .* and this is Ray 2\.0\.0 on", line)
    assert not (tmp_path / "out").exists()


@pytest.mark.r
def test_waiting_r_fits_do_not_fail_on_a_new_node_without_r(host, tmp_path):
    head, without = host(), host(without_r=True)
    start_head(head, 1)
    give_study(head, tmp_path, {"in-r": "use = 'my_method.R'\ndf = 3"}, 12)
    wait = f"while (!file.exists('{tmp_path}/go')) Sys.sleep(0.1)"
    start = f"file.create('{tmp_path}/begun')"
    head.run(
        f"""echo "diagnostics <- function(model) {{ {start}; {wait}; list() }}" >>my_method.R"""
    )
    driver = head.start(f"lagbench run study.toml --out {tmp_path}/out --address auto --no-report")
    wait_until(lambda: (tmp_path / "begun").exists() or driver.poll() is not None)
    join(head, without)
    workers = (
        "cat /tmp/ray/session_latest/logs/worker-*.out 2>/dev/null | grep -c task_name || true"
    )
    wait_until(lambda: int(without.run(workers)) >= 2)
    time.sleep(10)
    (tmp_path / "go").touch()
    finish(driver)
    fits = read(tmp_path / "out")
    assert set(zip(fits.status, fits.node, fits.attempts, strict=True)) == {("ok", head.ip, 1)}

"""The real command line, each run with a Ray of its own."""

import os
import random
import re
import shlex
import signal
import subprocess
import time

import pandas as pd
import psutil
import pytest

import harness
from tests.support import (
    LAGBENCH,
    assert_same_numbers,
    lagbench,
    need,
    need_tools,
    read,
    wait_until,
    write_study,
)

SMALL = {
    "dlnam": "use = 'dlnam'\nepochs = 120\nwidth = 32",
    "qaic": "use = 'dlnm-qaic'\nmax_df = 4",
    "qbic": "use = 'dlnm-qbic'\nmax_df = 4",
    "pdlnm": "use = 'pdlnm'\nvalue_df = 5",
    "tdlnm": "use = 'tdlnm'\nburn = 50\niterations = 200",
}


@pytest.mark.slow
def test_results_do_not_depend_on_how_they_were_scheduled(tmp_path):
    study, one, two = (
        write_study(tmp_path, SMALL, 20, "engine = 'native'"),
        tmp_path / "1",
        tmp_path / "2",
    )
    lagbench("run", study, "--out", one, "--cpus", 1, "--no-report")
    for count, order in ((10, list(SMALL)[::-1]), (20, sorted(SMALL))):
        options = ["--replicates", count, "--estimators", ",".join(order), "--cpus", 2]
        lagbench("run", study, "--out", two, *options, "--no-report")
    assert_same_numbers(one, two)
    for name in SMALL:
        assert (
            harness.replay(
                one, dgp="dgp1", estimator=name, replicate=13, trust=True, quiet=True
            ).difference
            == 0
        )
    threads = {k: v for k, v in os.environ.items() if not k.endswith("NUM_THREADS")}
    replayed = lagbench(
        "replay", one, "--dgp", "dgp1", "--estimator", "dlnam", "--replicate", 3, env=threads
    )
    assert "identical to the stored ones" in replayed.stdout


@pytest.mark.slow
def test_a_newcomers_study_runs_beside_files_named_like_our_packages(tmp_path):
    lagbench("new", "my study", cwd=tmp_path)
    folder = tmp_path / "my study"
    for name in ("analysis", "cluster", "dgps", "estimators", "harness"):
        (folder / f"{name}.py").write_text("raise ImportError('the user file was imported')")
    done = lagbench("run", "study.toml", "--out", "results", "--replicates", 3, cwd=folder)
    assert re.search(r"my-dgp\[threshold=24.0\] +my-method +3 +0\.\d+ \(0\.\d+\)", done.stdout)
    assert "left" in done.stderr
    summary = pd.read_csv(folder / "results/report/summary.csv")
    assert (
        ",".join(summary)
        == "study,dgp,exposure,estimator,target,region,metric,value,mcse,replicates,group,outcome"
    )
    assert set(summary.replicates) == {3}
    assert "finished; 18 fits stored, 0 missing" in lagbench("status", folder / "results").stdout
    assert "exists already" in lagbench("new", folder, expect=2).stderr


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    lagbench("run", write_study(folder, {"a": ""}, 300), "--out", folder / "out", "--no-report")
    return folder / "out"


def interrupt(study, out, log, number, after):
    """Send a signal `after` seconds into the fits. Returns its time, and the exit status."""
    size = log.stat().st_size
    command = [LAGBENCH, "run", study, "--out", out, "--cpus", "2", "--no-report"]
    driver = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: log.stat().st_size > size)
        time.sleep(after)
        family, moment = psutil.Process(driver.pid).children(recursive=True), time.time()
        # Ctrl-C goes to the whole foreground group.
        (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)
        status = driver.wait(120)
    finally:
        driver.kill()

    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert len(family) > 3
    wait_until(lambda: not any(map(alive, family)), 60)
    return moment, status


@pytest.mark.slow
def test_signals_lose_little_or_nothing(tmp_path, undisturbed):
    (log := tmp_path / "log").touch()
    study, out = write_study(tmp_path, {"a": f"sleep = 0.15\nlog = '{log}'"}, 300), tmp_path / "out"
    moments = random.Random(0)
    for number, after in (
        (signal.SIGKILL, moments.uniform(0, 2)),
        (signal.SIGKILL, moments.uniform(11, 12)),
        (signal.SIGINT, moments.uniform(0, 1)),
        (signal.SIGTERM, moments.uniform(0, 1)),
    ):
        log.write_text("")
        before = len(harness.open_results(out).fits) if out.exists() else 0
        moment, status = interrupt(study, out, log, number, after)
        assert status == (-9 if number == signal.SIGKILL else 130)
        allowance = 10 if number == signal.SIGKILL else 0
        finished = sum(
            float(line.split()[0]) < moment - allowance for line in log.read_text().splitlines()
        )
        assert len(harness.open_results(out).fits) - before >= finished
    assert "stopped" in lagbench("status", out).stdout
    lagbench("run", study, "--out", out, "--no-report")
    assert_same_numbers(out, undisturbed)


@pytest.mark.slow
def test_a_full_disk(tmp_path, undisturbed):
    need_tools("unshare")
    need(subprocess.run(["unshare", "-rm", "true"]).returncode == 0, "needs a mount namespace")
    study, disk, out = write_study(tmp_path, {"a": ""}, 300), tmp_path / "disk", tmp_path / "out"
    disk.mkdir()
    lagbench("run", study, "--out", out, "--replicates", 10, "--no-report")
    run = shlex.join([LAGBENCH, "run", str(study), "--out", "disk/out"])
    small_disk = "mount -t tmpfs -o size=200k none disk && mv out disk"
    script = f"{small_disk}; {run}; s=$?; cp -r disk/out .; exit $s"
    done = subprocess.run(
        ["unshare", "-rm", "sh", "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "No space left on device" in done.stderr
    assert "Traceback" not in done.stderr
    assert 10 <= len(read(out)) < 300
    lagbench("run", study, "--out", out, "--no-report")
    assert_same_numbers(out, undisturbed)


@pytest.mark.slow
def test_a_local_run_listens_on_loopback_and_contacts_nothing(tmp_path):
    """In a network namespace with no way out, so that even a failure sends nothing."""
    need_tools("strace", "unshare", "ip")
    need(subprocess.run(["unshare", "-rn", "true"]).returncode == 0, "needs a network namespace")
    (home := tmp_path / "home").mkdir()
    run = [LAGBENCH, "run", str(write_study(tmp_path, {"a": ""})), "--out", "out", "--no-report"]
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=bind,connect,sendto,sendmsg,sendmmsg",
        "-o",
        "trace",
    ]
    command = ["unshare", "-rn", "sh", "-c", "ip link set lo up && " + shlex.join([*trace, *run])]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"HOME": str(home)}, check=True)
    calls = (tmp_path / "trace").read_text()
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', calls))
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert "htons(53)" not in calls
    assert not list(home.glob("*ray*"))

"""Hosts on one machine, each with its own network, processes and mounts, and no route out."""

import os
import secrets
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

import harness
from tests.support import HERE, wait_until, write_study

BIN = Path(sys.executable).parent
LAUNCH = HERE.parent / "cluster" / "launch"
SMALL = "--object-store-memory=200000000 --disable-usage-stats"
TOKEN = secrets.token_hex(32)


class Host:
    """Ending its first process ends all of them. Only it can see its working directory."""

    def __init__(self, number, scratch, hub=None, without_r=False):
        self.ip, self.name = f"10.213.0.{number}", f"node{number}"
        self.home, self.work = scratch / f"home{number}", scratch / "work"
        for folder in (self.home / ".ray", self.work, Path("/tmp/ray")):
            folder.mkdir(parents=True, exist_ok=True)
        (self.home / "ray_bootstrap_config.yaml").write_text("{}\n")
        (self.home / ".ray/auth_token").write_text(TOKEN)
        (self.home / "hosts").write_text(f"127.0.0.1 localhost\n{self.ip} {self.name}\n")
        self.env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | {
            "HOME": str(self.home),
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "AWS_EC2_METADATA_DISABLED": "true",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
        }
        namespaces = [
            "--net",
            "--pid",
            "--mount",
            "--uts",
            "--fork",
            "--kill-child",
            "--mount-proc",
        ]
        self.process = subprocess.Popen(["unshare", *namespaces, "sh", "-c", "sleep 3600 & wait"])
        self.pid = wait_until(psutil.Process(self.process.pid).children)[0].pid
        wait_until(psutil.Process(self.pid).children)
        hidden = ["/tmp/ray", str(self.work), *["/usr/lib/R"] * without_r]
        self.run(
            " && ".join(f"mount -t tmpfs none {shlex.quote(path)}" for path in hidden)
            + f" && mount --bind ~/hosts /etc/hosts && hostname {self.name} && ip link set lo up"
        )
        if hub is None:
            self.run("ip link add net type bridge")
        else:
            ends = f"to{number} netns {hub.pid} type veth peer name net netns {self.pid}"
            subprocess.run(["ip", "link", "add", *ends.split()], check=True)
            hub.run(f"ip link set to{number} master net up")
        self.run(f"ip address add {self.ip}/24 dev net && ip link set net up")

    def start(self, script):
        """Output goes to a file, because daemons would hold a pipe open."""
        enter = ["nsenter", "--target", str(self.pid), "--net", "--pid", "--mount", "--uts"]
        output = tempfile.TemporaryFile("w+")  # noqa: SIM115
        command = [*enter, "bash", "-c", f"cd {shlex.quote(str(self.work))} && {script}"]
        process = subprocess.Popen(
            command, env=self.env, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
        process.output = output
        return process

    def run(self, script, expect=0):
        return finish(self.start(script), expect)

    def kill(self):
        self.process.kill()
        self.process.wait()


def finish(process, expect=0, seconds=400):
    try:
        status = process.wait(seconds)
    except subprocess.TimeoutExpired:
        status = "no end"
    with process.output as output:
        output.seek(0)
        text = output.read()
    assert status == expect, text[-6000:]
    return text


def give_study(head, tmp_path, *args, **options):
    """Put the study and its plug-ins where only the head can see them."""
    (source := tmp_path / "source").mkdir()
    write_study(source, *args, **options)
    shutil.copy(Path(harness.__file__).parent / "starter" / "my_method.R", source)
    (source / "estimators.py").write_text("raise ImportError('the user file was imported')")
    head.run(f"mv {source}/* .")

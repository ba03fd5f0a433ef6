"""Addresses, and file systems that lack locks or other comforts."""

import errno
import fcntl
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

import harness
from analysis.results import ERRORS, FITS
from dgps import InputError
from harness.storage import lease
from harness.storage.files import write_atomically
from harness.storage.location import locate
from harness.storage.lock import is_running, locked
from harness.storage.parts import STUDY
from harness.storage.remote import Server
from tests.support import lagbench, write_part


@pytest.fixture
def no_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)


@pytest.mark.usefixtures("no_settings")
def test_addresses(monkeypatch):
    for given in ("s3://bucket/a b/c#1", "S3://bucket//a b/c#1/", Path("s3://bucket/a b/c#1")):
        assert (str(locate(given)), locate(given).server) == (
            "s3://bucket/a b/c#1",
            Server(None, None),
        )
    location = locate("s3://bucket/x?endpoint_override=store:9000&scheme=http&region=here")
    assert location.server == Server("http://store:9000", "here")
    assert locate(location.uri) == location
    monkeypatch.setenv("AWS_ENDPOINT_URL", "https://store")
    assert locate("s3://bucket").server.endpoint == "https://store"
    assert locate("file:///data/my%20study") == Path("/data/my study")
    for plain in ("results/12:30", "run:2/out", "C://data", "./s3://odd"):
        assert locate(plain) == Path(plain)


@pytest.mark.parametrize(
    "given",
    [
        "s3://me:hush@bucket/x",
        "s3://me:hu/hush@bucket/x",
        "s3://bucket/x?secret_key=hush",
        "s3://bucket/x?endpoint_override=http://me:hush@store",
    ],
)
def test_keys_in_an_address_are_refused_and_not_shown(given):
    with pytest.raises(InputError, match="must not hold keys") as caught:
        locate(given)
    assert "hush" not in str(caught.value)


def test_an_address_never_becomes_a_stray_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = {"outcome": "death", "exposure": "temp", "lags": "0:3"}
    on_disk_only = [
        lambda out: harness.fit("chicago", out, **table),
        lambda out: harness.plasmode("chicago", out, **table),
        lambda out: harness.bench_scaling(out, quick=True),
        harness.new,
    ]
    others = [harness.status, harness.report, harness.open_results]
    others += [lambda out: harness.run("demo", out), lambda out: harness.merge(["a"], out)]
    for command in on_disk_only + others:
        for address in ("gs://bucket/x", Path("https://store/x"), "unheard-of://x"):
            with pytest.raises(InputError, match=r"cannot be kept at this [\w-]+:// address"):
                command(address)
    for command in on_disk_only:
        with pytest.raises(InputError, match="needs a folder on this machine"):
            command("s3://bucket/x")
    done = lagbench("run", "demo", "--out", "unheard-of://x", expect=2)
    assert done.stderr.startswith("error: results cannot be kept")
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_synced(tmp_path, monkeypatch):
    """Windows cannot open one."""

    def refuse(path, *arguments, real=os.open, **options):
        if path == tmp_path:
            raise PermissionError(errno.EACCES, "denied")
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "open", refuse)
    write_atomically(tmp_path / "file", b"whole")
    assert (tmp_path / "file").read_bytes() == b"whole"


@pytest.fixture
def no_flock(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.1)
    monkeypatch.setattr(lease, "LAPSE_SECONDS", 3.0)


@pytest.mark.usefixtures("no_flock")
def test_without_flock_a_dead_run_frees_its_folder(tmp_path):
    code = "from harness.storage.lock import *; import os; held = locked(Path()); held.__enter__()"
    subprocess.run([sys.executable, "-c", f"{code}; os._exit(0)"], cwd=tmp_path, check=True)
    (left,) = tmp_path.glob(".lease-*")
    assert not is_running(tmp_path)
    with locked(tmp_path):
        assert is_running(tmp_path)

    left.write_text(json.dumps({"machine": "another", "pid": 1}))
    os.utime(left, (time.time() + 3600,) * 2)
    assert is_running(tmp_path)
    with locked(tmp_path, (said := []).append):
        assert not left.exists()
    assert "to lapse" in said[0]
    assert not is_running(tmp_path)


@pytest.mark.usefixtures("no_flock")
def test_without_flock_one_of_several_writers_gets_the_folder(tmp_path):
    inside, refused, start = [], threading.Semaphore(0), threading.Barrier(4)

    def write(number):
        start.wait()
        with suppress(InputError), locked(tmp_path):
            inside.append(number)
            return all(refused.acquire(timeout=20) for _ in range(3))
        return refused.release()

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(write, range(4))).count(True) == len(inside) == 1


@pytest.mark.usefixtures("no_flock")
def test_a_run_that_slept_while_another_came_and_went_writes_no_more(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 60.0)
    for name in ("fits", "errors"):
        (tmp_path / name).mkdir()
    with locked(tmp_path):
        time.sleep(3.1)
        other = lease.Lease(tmp_path)
        assert other.acquire(print)
        other.release()
        with pytest.raises(OSError, match="another run took it"):
            write_part(tmp_path, STUDY, FITS.empty_table(), ERRORS.empty_table())
    assert not list(tmp_path.glob("*/*"))

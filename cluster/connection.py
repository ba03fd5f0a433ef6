"""Starting a private Ray instance, or attaching to a cluster."""

import logging
import os
import re
import secrets
import shutil
import site
import socket
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil
from filelock import FileLock, Timeout

from cluster.guard import guarded
from cluster.limits import available_cores, available_memory, memory_for_workers
from cluster.quick_start import quick_start

_PREFIX = "lagbench-"
_HOME = "USERPROFILE" if os.name == "nt" else "HOME"
_FOR_RAY = "r"
"""Ray lets every user write to its folder, so it gets one within a private one."""
_LONGEST_FOLDER = 39
"""Ray puts sockets under its folder, and a socket's whole path may have only 107 bytes."""

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}


_START_TIMEOUTS = {"RAY_gcs_server_port_wait_time_s": "120", "RAY_raylet_start_wait_time_s": "120"}
_STARTS = 2
"""Ray waits only 30 s for its node, whatever it is told. A second start finds its files cached."""


class ClusterError(ValueError):
    """The cluster cannot be used as asked. The message is complete without a traceback.

    Examples
    --------
    >>> import harness
    >>> try:
    ...     harness.run("demo", "results/demo", address="nowhere")
    ... except ClusterError as error:
    ...     print(str(error).split(";")[0])
    --address must be 'auto' or the head's HOST:PORT
    """


class StartError(ClusterError):
    """A private Ray did not start."""


def in_job() -> bool:
    """Whether this process was started by `ray job submit`."""
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def check_outlasts_job(folder: Path) -> None:
    """Refuse an output folder that Ray would delete at the end of the job."""
    if in_job() and "runtime_resources" in folder.resolve().parts:
        raise ClusterError(
            f"{folder} lies in the job's temporary directory, which Ray deletes when the job ends. "
            "Give --out an absolute path outside it."
        )


@contextmanager
def _scratch() -> Iterator[Path]:
    """A short, private folder. Those that killed runs left behind are cleared away first."""
    roots = (os.environ.get("RAY_TMPDIR"), tempfile.gettempdir(), "/tmp")
    spare = len(f"/{_PREFIX}{os.getpid()}-12345678/{_FOR_RAY}")
    longest = _LONGEST_FOLDER - spare if os.name == "posix" else 200
    root = next(r for r in roots if r and len(os.fsencode(r)) <= longest)
    Path(root).mkdir(parents=True, exist_ok=True)
    for old in Path(root).glob(f"{_PREFIX}[0-9]*-*/ray_bootstrap_config.yaml"):
        with suppress(OSError, Timeout), FileLock(old.with_name("owner"), timeout=0):
            shutil.rmtree(old.parent)
    folder = Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{os.getpid()}-", dir=root))
    with FileLock(folder / "owner"):
        # Without this file in its HOME, Ray asks cloud metadata servers where it is running.
        (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _import_ray() -> Any:
    """Import Ray without its notices, in a notebook, about widgets that lagbench does not use."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")
            import ray
    finally:
        logging.disable(before)
    return ray


def _forget_token() -> None:
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    AuthenticationTokenLoader.instance().reset_cache()


def _refuse_second_connection() -> None:
    import ray

    if ray.is_initialized():
        raise ClusterError('Ray is already running in this process; pass address="auto" to use it.')


def _start(
    ray: Any, folder: Path, cpus: int | None, gpus: int | None, variables: Mapping[str, str]
) -> set[psutil.Process]:
    """Start Ray and return its processes. Those of an attempt that failed are killed."""
    before = set(psutil.Process().children())
    for _ in range(_STARTS):
        try:
            with patch.dict(os.environ, {_HOME: str(folder), **variables}), quick_start():
                ray.init(
                    address="local",
                    num_cpus=cpus or available_cores(),
                    num_gpus=gpus,
                    object_store_memory=max(min(2**31, available_memory() // 8), 2**27),
                    _memory=memory_for_workers(),
                    include_dashboard=False,
                    logging_level=logging.ERROR,
                    log_to_driver=False,
                    _temp_dir=str(folder / _FOR_RAY),
                )
            return set(psutil.Process().children()) - before
        # Ray's time-outs are of several classes, one of them `Exception` itself.
        except Exception as error:
            cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        ray.shutdown()
        for child in set(psutil.Process().children()) - before:
            with suppress(psutil.Error):
                for process in (*child.children(recursive=True), child):
                    process.kill()
    raise StartError(
        f"Ray did not start, in {_STARTS} attempts: {cause}. A busy machine or a slow file system "
        "can cause that; the same command tries again."
    )


@contextmanager
def local(
    cpus: int | None = None, gpus: int | None = None, for_workers: Mapping[str, str] | None = None
) -> Iterator[None]:
    """Ray on this machine, on loopback only, within the cores and the memory that we were given.

    `for_workers` are environment variables that all its workers start with.
    """
    with ExitStack() as stack:
        folder = stack.enter_context(_scratch())
        variables = {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "LAGBENCH_HOME": str(Path.home()),
            "PYTHONUSERBASE": site.getuserbase(),
        }
        variables |= {name: os.environ.get(name, value) for name, value in _START_TIMEOUTS.items()}
        stack.enter_context(patch.dict(os.environ, _QUIET | variables))
        ray = _import_ray()
        _refuse_second_connection()
        # The variable above is read when Ray is imported, which the caller may have done already.
        stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        _forget_token()
        stack.callback(_forget_token)
        try:
            started = _start(ray, folder, cpus, gpus, for_workers or {})
            stack.enter_context(guarded(k for k in started if Path(k.name()).stem == "raylet"))
            yield
        finally:
            ray.shutdown()


def _check_reachable(address: str) -> None:
    """Refuse a wrong address at once; Ray would keep trying it for minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal() or int(port) > 65535:
        raise ClusterError(
            f"--address must be 'auto' or the head's HOST:PORT; got {address!r}. "
            "From outside the cluster, use `ray job submit`."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise ClusterError(f"no Ray cluster answers at {address}: {error}") from None


def _explain_version_mismatch(error: Exception) -> str:
    """Restate Ray's error about differing versions; any other error keeps its text."""
    versions = re.findall(r"Ray: (\S+)\s+Python: (\S+)", str(error))
    if "Version mismatch" not in str(error) or len(versions) != 2:
        return str(error)
    theirs, ours = (f"Ray {ray} on Python {python}" for ray, python in versions)
    return f"the cluster has {theirs}, and this is {ours}. Install the same versions on every node."


@contextmanager
def attached(address: str) -> Iterator[None]:
    """An existing cluster, which is left running. This machine must be one of its nodes."""
    _check_reachable(address)
    with patch.dict(os.environ, _QUIET):
        ray = _import_ray()
        if ray.is_initialized():
            yield
            return
        try:
            ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
        except Exception as error:
            ray.shutdown()
            reason = _explain_version_mismatch(error)
            raise ClusterError(f"cannot attach to Ray at {address}: {reason}") from None
        try:
            yield
        finally:
            ray.shutdown()

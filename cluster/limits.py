"""The cores and the memory that this process was given, which may be fewer than the machine's."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _slurm(name: str) -> float:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() and int(value) else math.inf


def _group_folders(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, of version 2 or 1. Each may set a limit."""
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_GROUPS / controllers / step for step in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """Empty if a file is missing or sets no limit, which it shows by "max" or -1."""
    try:
        found = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return found if all(number > 0 for number in found) else []


def available_cores() -> int:
    """The least of the CPU affinity, a container's quota and a Slurm allocation."""
    mask = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    limits = [len(mask) or os.cpu_count() or 1]
    for folder in _group_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(
            folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        )
        limits += [max(1, quota[0] // quota[1])] if len(quota) == 2 else []
    return int(min(*limits, _slurm("SLURM_CPUS_PER_TASK"), _slurm("SLURM_CPUS_ON_NODE")))


def available_memory() -> int:
    """Bytes: the least of a container's limit, a Slurm allocation and what the machine has free.

    A laptop that seems full makes room when it is asked to, so half of it counts as free.
    """
    machine = psutil.virtual_memory()
    limits = [max(machine.available + psutil.Process().memory_info().rss, machine.total // 2)]
    for folder in _group_folders("memory"):
        # Beyond `memory.high` nothing is killed, but all is slowed to a crawl.
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    cores = min(_slurm("SLURM_CPUS_PER_TASK"), _slurm("SLURM_CPUS_ON_NODE"))
    per_cpu = _slurm("SLURM_MEM_PER_CPU") * (available_cores() if cores == math.inf else cores)
    return int(min(*limits, 2**20 * min(_slurm("SLURM_MEM_PER_NODE"), per_cpu)))


def memory_for_workers() -> int:
    """What is left beside this process, with a tenth kept back for Ray and for the unforeseen."""
    return max(int(0.9 * available_memory()) - psutil.Process().memory_info().rss, 1 << 28)


def forget_peak_memory() -> None:
    """Only Linux can. Elsewhere the peak is that of the process's whole life."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory() -> int:
    """Bytes. On Linux, `ru_maxrss` starts from the parent's peak, so another figure is read."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )

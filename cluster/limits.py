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
                group = Path(path.lstrip("/"))
                yield from (_GROUPS / controllers / step for step in (group, *group.parents))


def _numbers(*files: Path) -> list[int]:
    """The integers in cgroup files; none if one is missing or says "max" or -1, for no limit."""
    try:
        numbers = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def available_cores() -> int:
    """The least of the CPU affinity, a container's quota and a Slurm allocation."""
    mask = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    limits = [len(mask) or os.cpu_count() or 1]
    for folder in _group_folders("cpu"):
        version_1 = (folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        quota = _numbers(folder / "cpu.max") or _numbers(*version_1)
        if len(quota) == 2:
            limits.append(max(1, quota[0] // quota[1]))
    return int(min(*limits, _slurm("SLURM_CPUS_PER_TASK"), _slurm("SLURM_CPUS_ON_NODE")))


def available_memory() -> int:
    """Bytes: the least of a container's limit, a Slurm allocation and what the machine has free.

    At least half of the machine's memory counts as free, since a laptop frees some on demand.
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
    """Bytes for workers: 90% of the available memory, less this process's. Ray needs the rest."""
    return max(int(0.9 * available_memory()) - psutil.Process().memory_info().rss, 1 << 28)


def forget_peak_memory() -> None:
    """Reset the peak memory, on Linux. Elsewhere it stays that of the process's whole life."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory() -> int:
    """This process's peak bytes. Linux's `ru_maxrss` includes the parent's, so VmHWM is read."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

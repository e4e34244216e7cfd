"""The memory and cores that this process may use, under cgroups and SLURM too."""

import math
import os
import signal
import sys
import time
import timeit
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from bigconn.errors import InputError

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
#: With which a user or a batch system asks a process to stop. Windows has no SIGUSR1.
STOP_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGUSR1")]


def memory_allowed() -> int:
    limits = [int(psutil.virtual_memory().total)]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(text) for text in _cgroup_values("memory", name) if text.isdigit()]
    if per_node := _slurm("SLURM_MEM_PER_NODE"):
        limits.append(per_node * 2**20)
    elif per_core := _slurm("SLURM_MEM_PER_CPU"):
        limits.append(per_core * 2**20 * (_slurm("SLURM_CPUS_ON_NODE") or 1))
    return min(limits)


def cores_allowed() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    quotas = [text.split() for text in _cgroup_values("cpu", "cpu.max")]
    names = ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas += map(list, zip(*(_cgroup_values("cpu", name) for name in names), strict=False))
    limits += [math.ceil(int(quota) / int(period)) for quota, period in quotas if quota.isdigit()]
    if granted := _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE"):
        limits.append(granted)
    return min(limits)


def job_seconds_left() -> float | None:
    """Until the time limit that this SLURM job began with. SLURM tells from version 23.02 on."""
    return end - time.time() if (end := _slurm("SLURM_JOB_END_TIME")) else None


def allow_open_files() -> int | None:
    """Raise the soft limit on open files, often 1,024, as far as allowed; and return it.

    A scheduler needs up to four for each worker, and a worker two for each of its partners.
    """
    if sys.platform == "win32":
        return None
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (2**20, 2**16, 10240):  # macOS grants less than its hard limit says
        wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(wanted, soft), hard))
            return max(wanted, soft)
    return soft


def parse_size(size: int | str) -> int:
    from dask.utils import parse_bytes

    with suppress(ValueError, OverflowError):
        if any(map(str.isdigit, str(size))) and (value := parse_bytes(size)) > 0:
            return value
    raise InputError(f"--memory-limit is {size!r}. Give a size such as 4GB or 512MiB.")


def format_size(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:.{0 if size >= 100 * scale else 1}f} {unit}"
    return f"{size / 1e3:.0f} kB"


def gemm_rate(dtype: str = "float32", size: int = 1024, repeats: int = 4) -> float:
    """Flops a second of a square matrix product with the BLAS threads in force: the best run."""
    a = np.ones((size, size), dtype)
    b, out = a.copy(), a.copy()
    seconds = timeit.repeat(lambda: np.matmul(a, b, out=out), number=1, repeat=repeats)
    return 2 * size**3 / min(seconds)


def _slurm(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else 0


def _cgroup_values(controller: str, name: str) -> Iterator[str]:
    """A setting of this process's cgroup and of each one above it, in version 1 or 2."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                for folder in (group, *group.parents):
                    with suppress(OSError):
                        yield (CGROUPS / controllers / folder / name).read_text().strip()

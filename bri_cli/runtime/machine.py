"""What this process may use, and what it has used."""

import math
import os
import resource
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

from bri_cli import blas
from bri_cli.blas import DType
from bri_cli.runtime.workspace import allocate


def _cgroup_values(controller: str, name: str) -> Iterator[list[str]]:
    """A setting of this process's cgroup and of each above it. Version 2 has the controller ""."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                for group in (Path(path), *Path(path).parents):
                    with suppress(OSError):
                        yield Path(f"/sys/fs/cgroup/{controllers}{group}", name).read_text().split()


def available_memory() -> int:
    limits = [*_cgroup_values("", "memory.max"), *_cgroup_values("memory", "memory.limit_in_bytes")]
    free = int(psutil.virtual_memory().available) + rss()
    return min([free, *(int(words[0]) for words in limits if words and words[0].isdigit())])


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    old = zip(_cgroup_values("cpu", "cpu.cfs_quota_us"), _cgroup_values("cpu", "cpu.cfs_period_us"))
    for quota, period in [*_cgroup_values("", "cpu.max"), *(a + b for a, b in old)]:
        if quota.isdigit():
            count = min(count, math.ceil(int(quota) / int(period)))
    return max(1, count)


def rss() -> int:
    return int(psutil.Process().memory_info().rss)


def peak_rss() -> int:
    """The kernel's high-water mark. On Linux `ru_maxrss` survives exec, so it may be the parent's."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return max(rss(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)


def is_ram_backed(folder: str) -> bool:
    path = Path(folder).resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    return bool(mounts) and max(reversed(mounts), key=lambda m: len(m.mountpoint)).fstype in ("tmpfs", "ramfs")


def multiply_rate(order: int, dtype: DType, lanes: int, seconds: float) -> float:
    """Multiply-adds of `dtype`, counted as two operations, that `lanes` threads do in a second."""

    def lane(_: int) -> float:
        a, b, c = allocate(3 * order * order, dtype).reshape(3, order, order)
        a[...] = b[...] = 0.5
        blas.gemm(c, a, b, beta=0)
        count, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds:
            blas.gemm(c, a, b, beta=0)
            count += 1
        return 2 * order**3 * count / elapsed

    with blas.threads(1), ThreadPoolExecutor(lanes) as pool:
        return sum(pool.map(lane, range(lanes)))

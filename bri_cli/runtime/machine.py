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

from bri_cli import blas, heap
from bri_cli.blas import DType
from bri_cli.errors import ResourceError
from bri_cli.runtime.pages import allocate
from bri_cli.runtime.store import tiles
from bri_cli.units import MIB, size

_CGROUPS, _MEMBERSHIP = "/sys/fs/cgroup", "/proc/self/cgroup"
# Address space: libraries that load late and the main thread's BLAS buffer; a stack and a BLAS buffer.
_RESERVED, _RESERVED_A_THREAD, _LEAST_WORK = 96 * MIB, 48 * MIB, 16 * MIB


def _cgroup_values(controller: str, name: str) -> Iterator[list[str]]:
    """A setting of this process's cgroup and of each above it. Version 2 has the controller ""."""
    with suppress(OSError):
        for line in Path(_MEMBERSHIP).read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                for group in (Path(path), *Path(path).parents):
                    with suppress(OSError):
                        yield Path(f"{_CGROUPS}/{controllers}{group}", name).read_text().split()


def _address_room() -> int | None:
    """What `ulimit -v` and `ulimit -d` leave. They count memory that is reserved and never touched."""
    used, rooms = psutil.Process().memory_info(), []
    for which, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))):
        if (limit := resource.getrlimit(which)[0]) != resource.RLIM_INFINITY:
            rooms.append(limit - taken - _RESERVED)
    return min(rooms, default=None)


def threads_in_address_space(wanted: int) -> int:
    """OpenBLAS retries for ever if it cannot reserve a thread's buffer, so none is started without room for one."""
    if (room := _address_room()) is None:
        return wanted
    heap.use_one_arena()
    if room < _RESERVED_A_THREAD + _LEAST_WORK:
        raise ResourceError(
            f"the limit on virtual memory (ulimit -v or -d) is {size(_RESERVED_A_THREAD + _LEAST_WORK - room)} too "
            "small for BLAS's buffers; raise it, and cap real memory with --memory."
        )
    return max(1, min(wanted, room * 2 // 3 // _RESERVED_A_THREAD))


def available_memory(threads: int = 1) -> int:
    names = ("", "memory.max"), ("", "memory.high"), ("memory", "memory.limit_in_bytes")
    limits = [int(words[0]) for name in names for words in _cgroup_values(*name) if words and words[0].isdigit()]
    if (room := _address_room()) is not None:
        limits.append(rss() + room - threads * _RESERVED_A_THREAD + _RESERVED // 2)
    return min([int(psutil.virtual_memory().available) + rss(), *limits])


def cores() -> int:
    """Those that the affinity mask, the cgroup and the batch system's variables all allow."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    old = zip(_cgroup_values("cpu", "cpu.cfs_quota_us"), _cgroup_values("cpu", "cpu.cfs_period_us"))
    for quota, period in [*_cgroup_values("", "cpu.max"), *(a + b for a, b in old)]:
        if quota.isdigit():
            count = min(count, math.ceil(int(quota) / int(period)))
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        if (given := os.environ.get(name, "").partition(",")[0].strip()).isdecimal() and int(given):
            count = min(count, int(given))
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


def traffic() -> int:
    """The bytes of all this process's read and write calls so far, and of the tiles that it mapped."""
    with suppress(AttributeError, OSError, psutil.Error):
        counters = psutil.Process().io_counters()
        return int(counters.read_chars + counters.write_chars) + tiles.mapped_bytes
    return tiles.mapped_bytes


def is_ram_backed(folder: str) -> bool:
    path = Path(folder).resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    return bool(mounts) and max(reversed(mounts), key=lambda m: len(m.mountpoint)).fstype in ("tmpfs", "ramfs")


def multiply_rate(order: int, dtype: DType, threads: int, seconds: float) -> float:
    """Multiply-adds of `dtype`, counted as two operations, that `threads` threads do in a second."""

    def thread(_: int) -> float:
        a, b, c = allocate(3 * order * order, dtype).reshape(3, order, order)
        a[...] = b[...] = 0.5
        blas.gemm(c, a, b, beta=0)
        count, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds:
            blas.gemm(c, a, b, beta=0)
            count += 1
        return 2 * order**3 * count / elapsed

    with blas.threads(1), ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(thread, range(threads)))

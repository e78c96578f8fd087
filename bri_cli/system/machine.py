"""What this process may use, and what it has used."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from bri_cli import system
from bri_cli.errors import ResourceError
from bri_cli.system import heap, process
from bri_cli.units import MIB, size

_CGROUPS, _MEMBERSHIP = "/sys/fs/cgroup", "/proc/self/cgroup"
# Address space: libraries that load late and the main thread's BLAS buffer; a stack and a BLAS buffer.
_RESERVED, _RESERVED_A_THREAD, _LEAST_WORK = 96 * MIB, 48 * MIB, 16 * MIB


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of each above it. Version 2 has the controller ""."""
    with suppress(OSError):
        for line in Path(_MEMBERSHIP).read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            names = set(controllers.split(","))
            if controller in names:
                # Controllers that share a mount may be listed in any order in its name.
                mounts = [x for x in Path(_CGROUPS).iterdir() if set(x.name.split(",")) in (names, {controller})]
                for mount in mounts[:1] if controller else [Path(_CGROUPS)]:
                    yield from (
                        mount / group.relative_to("/") for group in (PurePosixPath(path), *PurePosixPath(path).parents)
                    )


def _words(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text().split()
    return []


def _cgroup_rooms() -> Iterator[int]:
    """Each limit on memory, less what other processes hold under it. The page cache can be reclaimed."""
    for controller, limits, held in (
        ("", ("memory.max", "memory.high"), ("anon", "shmem")),
        ("memory", ("memory.limit_in_bytes",), ("total_rss", "total_shmem")),
    ):
        for group in _cgroups(controller):
            for limit in (int(word) for name in limits for word in _words(group / name) if word.isdigit()):
                words = _words(group / "memory.stat")
                used = sum(int(value) for key, value in zip(words[::2], words[1::2]) if key in held)
                yield limit - max(0, used - rss())


def _slurm_grants() -> Iterator[int]:
    """The memory that SLURM grants. Without a cgroup it still ends a job that takes more. 0 stands for all."""

    def number(name: str) -> int:
        text = os.environ.get(name, "").strip()
        return int(text) if text.isdecimal() else 0

    for_node = number("SLURM_MEM_PER_NODE")
    for_cores = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    for granted in (for_node, for_cores):
        if granted:
            yield granted * MIB


def _address_room() -> int | None:
    """What `ulimit -v` and `ulimit -d` leave. They count memory that is reserved and never touched."""
    used = psutil.Process().memory_info()
    limits = zip(process.address_limits(), (used.vms, getattr(used, "data", 0)))
    return min((limit - taken - _RESERVED for limit, taken in limits if limit is not None), default=None)


def threads_in_address_space(wanted: int) -> int:
    """OpenBLAS retries for ever if it cannot reserve a thread's buffer, so none is started without room for one."""
    room = _address_room()
    if room is None:
        return wanted
    heap.use_one_arena()
    if room < _RESERVED_A_THREAD + _LEAST_WORK:
        raise ResourceError(
            f"the limit on virtual memory (ulimit -v or -d) is {size(_RESERVED_A_THREAD + _LEAST_WORK - room)} too "
            "small for BLAS's buffers; raise it, and cap real memory with --memory."
        )
    return max(1, min(wanted, room * 2 // 3 // _RESERVED_A_THREAD))


def available_memory(threads: int = 1) -> int:
    limits = [*_cgroup_rooms(), *_slurm_grants()]
    room = _address_room()
    if room is not None:
        limits.append(rss() + room - threads * _RESERVED_A_THREAD + _RESERVED // 2)
    return min([int(psutil.virtual_memory().available) + rss(), *limits])


def cores() -> int:
    """Those that the affinity mask, the cgroup and the batch system's variables all allow."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    old = (_words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us") for group in _cgroups("cpu"))
    for quota, period in (pair for pair in [*(_words(group / "cpu.max") for group in _cgroups("")), *old] if pair[1:]):
        if quota.isdigit():
            count = min(count, math.ceil(int(quota) / int(period)))
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        given = os.environ.get(name, "").partition(",")[0].strip()
        if given.isdecimal() and int(given):
            count = min(count, int(given))
    return max(1, count)


def rss() -> int:
    return int(psutil.Process().memory_info().rss)


def peak_rss() -> int:
    """The kernel's high-water mark. On Linux `ru_maxrss` survives exec, so it may be the parent's."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    else:
        import resource

        if system.LINUX and (words := _words(Path("/proc/self/status"))) and "VmHWM:" in words:
            return int(words[words.index("VmHWM:") + 1]) * 1024
        return max(rss(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if system.MACOS else 1024))


def traffic() -> int | None:
    """The bytes of all this process's read and write calls so far. None where the system does not count them."""
    with suppress(AttributeError, OSError, psutil.Error):
        counters = psutil.Process().io_counters()
        names = ("read_bytes", "write_bytes") if system.WINDOWS else ("read_chars", "write_chars")
        return sum(int(getattr(counters, name)) for name in names) or None  # loading Python read some
    return None


def is_ram_backed(folder: str) -> bool:
    if not system.LINUX:
        return False
    path = Path(folder).resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    return bool(mounts) and max(reversed(mounts), key=lambda m: len(m.mountpoint)).fstype in ("tmpfs", "ramfs")

"""Freed memory that the C library still holds counts as RSS, as does idle code. Without glibc, these do nothing."""

import ctypes
import re
from contextlib import suppress
from typing import Any

from bri_cli import system

_LIBC: Any = ctypes.CDLL(None) if system.LINUX else None
_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MADV_DONTNEED = 4
_LARGE = 768 << 10  # bytes; above a slab
# A read-only part of a file, of which no page was ever changed, as the loader does with some.
_UNCHANGED = re.compile(
    r"^(\w+)-(\w+) r-[x-]p \S+ \S+ \d+ +(/.*)\n(?:[A-Z].*\n)*?Anonymous: +0 kB\n(?:[A-Z].*\n)*?Swap: +0 kB", re.M
)


def return_large_buffers() -> None:
    """From now on. glibc otherwise learns to keep those up to 32 MiB, which doubles what a decoder takes."""
    if _GLIBC:
        _LIBC.mallopt(_M_MMAP_THRESHOLD, _LARGE)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGE)


def use_one_arena() -> None:
    """glibc otherwise reserves 64 MiB of address space for each thread."""
    if _GLIBC:
        _LIBC.mallopt(_M_ARENA_MAX, 1)


def trim() -> None:
    """Return what is free now, so that a reader's buffers do not add to those of the work that follows."""
    if _GLIBC:
        _LIBC.malloc_trim(ctypes.c_size_t(0))


def drop_code(folder: str) -> None:
    """Unmap the pages that the libraries in a folder only read. Those that are needed again come back by themselves."""
    if not _GLIBC:
        return
    with suppress(OSError), open("/proc/self/smaps", errors="surrogateescape") as maps:
        for start, end, path in _UNCHANGED.findall(maps.read()):
            if path.startswith(folder):
                size = int(end, 16) - int(start, 16)
                _LIBC.madvise(ctypes.c_void_p(int(start, 16)), ctypes.c_size_t(size), _MADV_DONTNEED)

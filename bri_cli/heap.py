"""Freed memory that the C library still holds counts as RSS. Without glibc, these do nothing."""

import ctypes

_LIBC = ctypes.CDLL(None)
_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGE = 768 << 10  # bytes; above a slab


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

"""The calls of `files` on Linux and macOS.

What `os` offers depends on the C library that this Python was built for, and conda's is old. So we ask.
"""

import errno
import fcntl
import os
from contextlib import suppress

from bri_cli import system

_ENOTSUPP = 524  # the kernel's own code, which some cluster file systems let through
_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, _ENOTSUPP)
_F_FULLFSYNC = 51
_LONGEST_COPY = 1 << 19


def open_file(path: str, how: int, mode: int = 0o600) -> int:
    """Open a file. One that may be created is never reached through a link."""
    if how & os.O_CREAT:
        how |= getattr(os, "O_NOFOLLOW", 0)
    return os.open(path, how, mode)


def changed_at(path: str) -> int:
    return os.stat(path).st_ctime_ns


def read_into(descriptor: int, into: memoryview, offset: int) -> int:
    if hasattr(os, "preadv"):
        return os.preadv(descriptor, (into,), offset)

    # The bytes pass through a copy, which must stay small. A call may read less than it is asked to.
    data = os.pread(descriptor, min(len(into), _LONGEST_COPY), offset)
    into[: len(data)] = data
    return len(data)


def write_from(descriptor: int, parts: list[bytes | memoryview], offset: int) -> int:
    if hasattr(os, "pwritev"):
        return os.pwritev(descriptor, parts, offset)
    return os.pwrite(descriptor, parts[0], offset)


def truncate(descriptor: int, size: int) -> None:
    os.ftruncate(descriptor, size)


def sync(descriptor: int) -> None:
    if system.MACOS:  # there fsync leaves the data in the drive's cache
        with suppress(OSError):  # not every file system can do better
            fcntl.fcntl(descriptor, _F_FULLFSYNC)
            return
    os.fsync(descriptor)


def try_lock(descriptor: int) -> bool | None:
    """False if another holds the lock, and None if the file system has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):  # SMB answers with the latter
        return False
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return None
    return True

"""Files by descriptor: positioned reads and writes, syncing, mapping, and advice to the page cache."""

import errno
import mmap
import os
import shlex
import shutil
import stat
import sys
import tempfile
import weakref
from contextlib import suppress

from bri_cli import system

if sys.platform == "win32":
    from bri_cli.system import windows as _calls
else:
    from bri_cli.system import posix as _calls

open_file, read_into, truncate, try_lock = _calls.open_file, _calls.read_into, _calls.truncate, _calls.try_lock
changed_at = _calls.changed_at
READ, CHANGE, CREATE = os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_CREAT
CAN_MAP = system.LINUX  # elsewhere a map cannot be faulted in up front, so a failing disk would kill the process
CAN_ADVISE = hasattr(os, "posix_fadvise")
_READ_AHEAD_STEP = 1 << 20  # Linux shortens a longer request
_MADV_POPULATE_READ = 22  # Linux 5.14
_LONGEST_CALL = 1 << 30  # macOS and Windows refuse 2 GiB at once
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_NO_ROOM_ON_WINDOWS = 39, 112, 223, 665, 1295  # a full disk, twice; a file too large or too fragmented; a quota


def read_at(descriptor: int, into: memoryview, offset: int) -> bool:
    """Fill `into`; False if the file ends first."""
    while into:
        done = read_into(descriptor, into[:_LONGEST_CALL], offset)
        if not done:
            return False
        into = into[done:]
        offset = offset + done
    return True


def bytes_at(descriptor: int, count: int, offset: int) -> bytes:
    """So many bytes from `offset` on, or fewer if the file ends first."""
    data = memoryview(bytearray(max(0, count)))
    filled = 0
    while filled < count:
        done = read_into(descriptor, data[filled:], offset + filled)
        if not done:
            break
        filled += done
    return bytes(data[:filled])


def write_at(descriptor: int, data: bytes | memoryview, offset: int, head: bytes = b"") -> None:
    """`head` and then `data`. Given both at once, Linux caches the file in huge pages from its start."""
    while parts := [part for part in (head, data[:_LONGEST_CALL]) if part]:
        done = _calls.write_from(descriptor, parts, offset)
        head, data, offset = head[done:], data[max(0, done - len(head)) :], offset + done


def size_of(descriptor: int) -> int:
    """On Windows this is much faster than fstat."""
    return os.lseek(descriptor, 0, os.SEEK_END)


def sync(descriptor: int) -> None:
    """Wait until the disk has it."""
    _calls.sync(descriptor)


def sync_path(path: str) -> None:
    """Of a file or a folder. Windows cannot sync a folder, and journals its names instead."""
    if system.WINDOWS and os.path.isdir(path):
        return
    descriptor = open_file(path, CHANGE if system.WINDOWS else READ)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def is_held_open(error: OSError) -> bool:
    """Whether a file could not be replaced because another program has it open, as Windows forbids."""
    return getattr(error, "winerror", None) in (5, 32, 33)


def is_disk_full(error: OSError) -> bool:
    """Whether the disk, a quota, or the file system's limit on one file leaves no room."""
    return error.errno in _NO_ROOM or getattr(error, "winerror", None) in _NO_ROOM_ON_WINDOWS


def allocated_bytes(status: os.stat_result) -> int:
    """What a file takes on disk. Where that is unknown, its size."""
    return int(status.st_blocks * 512 if hasattr(status, "st_blocks") else status.st_size)


def others_may_write(folder: str) -> bool:
    """Whether it belongs to a stranger and is open to others. On Windows a folder has its parent's rights."""
    if sys.platform == "win32":
        return False
    else:
        status = os.lstat(folder)
        parent = os.stat(os.path.dirname(folder))
        return status.st_uid not in (os.geteuid(), parent.st_uid) and bool(status.st_mode & 0o022)


def nested(first: str, second: str) -> bool:
    """Whether one of two real paths is the other, or lies inside it."""
    first = os.path.normcase(first)
    second = os.path.normcase(second)
    same_drive = os.path.splitdrive(first)[0] == os.path.splitdrive(second)[0]
    return same_drive and os.path.commonpath([first, second]) in (first, second)


def is_litter(name: str) -> bool:
    """Whether a file manager or a file system left this entry in a folder."""
    return name in (".DS_Store", "Thumbs.db", "desktop.ini", "lost+found") or name.startswith("._")


def is_pipe(path: str) -> bool:
    with suppress(OSError, ValueError):
        return stat.S_ISFIFO(os.stat(path).st_mode)
    return False


def _is_cached(descriptor: int, offset: int) -> bool:
    """Whether the page cache has this byte. False also if there is no way to ask."""
    preadv = getattr(os, "preadv", None)
    no_wait = getattr(os, "RWF_NOWAIT", None)
    if preadv is None or no_wait is None:
        return False
    try:
        preadv(descriptor, [bytearray(1)], offset, no_wait)
    except (OSError, NotImplementedError):
        return False
    return True


def _advise(descriptor: int, start: int, length: int, advice: str) -> None:
    """Advice is only a hint, so a Python or a file system that takes none does no harm."""
    advise = getattr(os, "posix_fadvise", None)
    if advise and hasattr(os, advice):
        with suppress(OSError):
            advise(descriptor, start, length, getattr(os, advice))


def read_ahead(descriptor: int, runs: list[tuple[int, int]]) -> None:
    """Have the kernel fetch these runs of bytes, unless it has the last one already."""
    if not CAN_ADVISE or _is_cached(descriptor, runs[-1][1] - 1):
        return
    for start, stop in runs:
        for first in range(start, stop, _READ_AHEAD_STEP):
            _advise(descriptor, first, min(_READ_AHEAD_STEP, stop - first), "POSIX_FADV_WILLNEED")


def drop_cache(descriptor: int) -> None:
    _advise(descriptor, 0, 0, "POSIX_FADV_DONTNEED")


def map_whole(descriptor: int) -> mmap.mmap:
    """Map a file read-only, with every page present. Raises OSError where the system cannot do that."""
    madvise = getattr(mmap.mmap, "madvise", None)
    if not system.LINUX or madvise is None:
        raise OSError(errno.ENOSYS, "maps cannot be populated")
    pages = mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
    madvise(pages, _MADV_POPULATE_READ)
    return pages


def link_or_copy(source: str, target: str) -> None:
    """Give a file a second name, or copy it where there are no links or the target is on another file system."""
    if hasattr(os, "link"):
        with suppress(OSError):
            os.link(source, target)
            return
    shutil.copyfile(source, target)


class Temporary:
    """A file that vanishes with this object, and where the system can do that, with a killed process too.

    Each opening of `path` has a position of its own, which on macOS an opening of /dev/fd/N would not.
    """

    def __init__(self, folder: str) -> None:
        if system.LINUX:
            self.descriptor = nameless(folder)
            self.path = f"/dev/fd/{self.descriptor}"
            named = ""
        else:
            self.descriptor, self.path = tempfile.mkstemp(prefix=".bri-copy-", dir=_nearest(folder))
            named = self.path
        weakref.finalize(self, _remove, self.descriptor, named)


def _remove(descriptor: int, path: str) -> None:
    os.close(descriptor)
    with suppress(OSError):
        os.unlink(path)


def _nearest(folder: str) -> str:
    """A scratch folder may be yet to be made."""
    folder = os.path.abspath(folder)
    return folder if os.path.isdir(folder) or folder == os.path.dirname(folder) else _nearest(os.path.dirname(folder))


def nameless(folder: str) -> int:
    """The descriptor of an empty file that vanishes when it is closed."""
    with tempfile.TemporaryFile(dir=_nearest(folder)) as file:
        return os.dup(file.fileno())


def removal(paths: list[str]) -> str:
    """The shell's command that deletes these."""
    if system.WINDOWS:
        return "Remove-Item -Recurse " + ", ".join("'" + path.replace("'", "''") + "'" for path in paths)
    return f"rm -r {shlex.join(paths)}"

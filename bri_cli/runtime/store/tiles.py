"""The tile store: a file a tile, each with a checksum.

Nothing here is synced. What a power cut leaves half written fails its checksum when it is next read.
"""

import mmap
import os
import secrets
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import xxhash

from bri_cli.errors import DamagedError
from bri_cli.runtime.store.names import Tile
from bri_cli.system import files

HEADER = struct.Struct("<4Q")  # rows, columns, bytes that follow (0 for a tile of zeros), checksum
SPARE = "spare"
_WORTH_RECYCLING = 1 << 18

# For benchmarks: behave as if the tiles did not fit in the page cache.
_DROP_CACHE = bool(os.environ.get("BRI_DROP_CACHE"))
CAN_MAP = files.CAN_MAP and not _DROP_CACHE  # the kernel does not drop pages that are mapped

# A factor's tile is mapped k times, so each process checks it only on the first.
_verified: set[int] = set()
_MOST_VERIFIED = 1 << 14


mapped_bytes = 0  # read without a system call that would count them


def _seed(tile: Tile, rows: int, columns: int) -> int:
    """A checksum covers the names of the shelf and the tile, so a stale or misplaced tile fails too."""
    folder, name = os.path.split(tile)
    return xxhash.xxh3_64_intdigest(f"{os.path.basename(folder)}/{name}/{rows}/{columns}".encode())


def _checksum(tile: Tile, rows: int, columns: int, data: memoryview) -> int:
    return xxhash.xxh3_64_intdigest(data, _seed(tile, rows, columns))


def _spares(tile: Tile) -> str:
    return os.path.join(os.path.dirname(os.path.dirname(tile)), SPARE)


def _take_spare(tile: Tile, use: Callable[[str], None]) -> None:
    folder = _spares(tile)
    for name in os.listdir(folder) if os.path.isdir(folder) else ():
        with suppress(FileNotFoundError, PermissionError):  # another writer took it, or is taking it
            return use(os.path.join(folder, name))


def drop_spare(tile: Tile) -> None:
    """Give the pages and disk of one released file near `tile` back to the system, if there is one."""
    _take_spare(tile, os.unlink)


def write(tile: Tile, rows: int, columns: int, data: memoryview, suffix: str = "") -> None:
    """With a `suffix`, the file becomes the tile only when it is renamed."""
    partial = f"{tile}.{secrets.token_hex(4)}.partial"
    if len(data) >= _WORTH_RECYCLING:
        # Overwriting a released file reuses its pages, which is several times faster than a new one.
        _take_spare(tile, lambda spare: os.rename(spare, partial))
    descriptor = files.open_file(partial, files.CREATE)
    try:
        files.write_at(descriptor, data, 0, HEADER.pack(rows, columns, len(data), _checksum(tile, rows, columns, data)))
        if files.size_of(descriptor) > HEADER.size + len(data):
            files.truncate(descriptor, HEADER.size + len(data))
        if _DROP_CACHE:
            files.drop_cache(descriptor)  # starts the write to disk
    except OSError:
        os.unlink(partial)
        raise
    finally:
        os.close(descriptor)
    os.replace(partial, tile + suffix)


@contextmanager
def _opened(tile: Tile) -> Iterator[tuple[int, tuple[int, ...]]]:
    try:
        descriptor = files.open_file(tile, files.READ)
    except FileNotFoundError:
        raise DamagedError(tile) from None
    try:
        header = files.bytes_at(descriptor, HEADER.size, 0)
        if len(header) < HEADER.size or HEADER.size + HEADER.unpack(header)[2] != files.size_of(descriptor):
            raise DamagedError(tile)
        yield descriptor, HEADER.unpack(header)
    finally:
        os.close(descriptor)


def read(tile: Tile, buffer: memoryview | None = None) -> tuple[int, int, memoryview]:
    """Rows, columns and checked contents, read into the start of `buffer` if there is one."""
    with _opened(tile) as (descriptor, (rows, columns, size, checksum)):
        data = memoryview(bytearray(size)) if buffer is None else buffer[:size]
        whole = len(data) == size and files.read_at(descriptor, data, HEADER.size)
        if _DROP_CACHE:
            files.drop_cache(descriptor)
    if not whole or _checksum(tile, rows, columns, data) != checksum:
        raise DamagedError(tile)
    return rows, columns, data


def map_whole(tile: Tile) -> mmap.mmap:
    """As `read` without the copy; the contents follow the header in the map.

    Raises OSError where the system cannot fault a map in up front. A failing disk would then mean SIGBUS.
    """
    global mapped_bytes
    with _opened(tile) as (descriptor, (rows, columns, size, checksum)):
        pages = files.map_whole(descriptor)
        version = hash((tile, checksum, os.fstat(descriptor).st_ctime_ns))
    if version not in _verified:
        if _checksum(tile, rows, columns, memoryview(pages)[HEADER.size :]) != checksum:
            raise DamagedError(tile)
        if len(_verified) >= _MOST_VERIFIED:
            _verified.clear()
        _verified.add(version)
    mapped_bytes += size
    return pages


def header(tile: Tile) -> tuple[int, int, int]:
    """Rows, columns and bytes, after a quick look at its length. Its contents are checked when it is read."""
    with _opened(tile) as (_, (rows, columns, size, _)):
        return rows, columns, size


class Reader:
    """A tile from start to end, a part at a time. Reading the last part checks them all."""

    def __init__(self, tile: Tile) -> None:
        with _opened(tile) as (_, (rows, columns, self.size, self.checksum)):
            self.tile = tile
            self.done = 0
            self.digest = xxhash.xxh3_64(seed=_seed(tile, rows, columns))
        read_ahead(tile)

    def read(self, into: memoryview) -> bool:
        """False for a tile of zeros."""
        if self.size:
            with _opened(self.tile) as (descriptor, _):
                if not files.read_at(descriptor, into, HEADER.size + self.done):
                    raise DamagedError(self.tile)
                self.digest.update(into)
                self.done += len(into)
                if _DROP_CACHE and self.done == self.size:
                    files.drop_cache(descriptor)
        if self.done == self.size and self.digest.intdigest() != self.checksum:
            raise DamagedError(self.tile)
        return bool(self.size)


def read_ahead(tile: Tile) -> None:
    """Have the kernel fetch a tile while arithmetic goes on. The page cache does not count as RSS."""
    if files.CAN_ADVISE and os.sep in tile:
        with suppress(DamagedError), _opened(tile) as (descriptor, (_, _, size, _)):
            files.read_ahead(descriptor, [(0, HEADER.size + size)])


def release(tile: Tile) -> None:
    with suppress(FileNotFoundError):  # released before an interruption
        status = os.stat(tile)
        if status.st_size >= _WORTH_RECYCLING and status.st_nlink == 1:
            os.rename(tile, os.path.join(_spares(tile), secrets.token_hex(8)))
        else:
            os.unlink(tile)
